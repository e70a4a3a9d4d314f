"""The check of an answer with elements of one degree more."""
