"""Control of a stationary PDE."""
