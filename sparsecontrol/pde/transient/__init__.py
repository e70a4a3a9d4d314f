"""Control of a PDE that is stepped through time."""
