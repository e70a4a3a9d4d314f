"""The state, the cost and the limits as functions of the strengths of devices."""
