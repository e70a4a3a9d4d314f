"""Limits on the state and on functionals, as users state them and as rows for the solvers."""
