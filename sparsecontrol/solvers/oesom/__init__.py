"""The orthant-wise enriched second-order method."""
