"""Where devices may stand, and what they cover."""
