"""Penalties as users state them, and the discrete terms they become."""
