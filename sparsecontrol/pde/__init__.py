"""Finite element problems written in UFL."""
