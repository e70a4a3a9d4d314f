"""The floor: the error that any number of devices could reach within the same limits."""
