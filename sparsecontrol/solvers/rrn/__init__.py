"""The R-regularized Newton scheme, for concave penalties."""
