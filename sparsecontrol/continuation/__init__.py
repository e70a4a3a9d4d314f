"""Solutions over a range of weights of the penalty."""
