"""Meshes, stored results, checkpoints and pictures."""
