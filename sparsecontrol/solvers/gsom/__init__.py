"""The generalised second-order method, for penalties with an operator."""
