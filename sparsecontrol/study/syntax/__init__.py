"""TOML, keys and formulas, with errors that name their place."""
