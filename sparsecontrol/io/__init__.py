"""Results, tables and checkpoints on disk."""
