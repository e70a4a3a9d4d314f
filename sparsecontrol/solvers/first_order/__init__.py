"""Methods with a constant step: proximal gradients and subgradients."""
