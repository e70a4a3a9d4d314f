"""The study file, and the problem that it describes."""
