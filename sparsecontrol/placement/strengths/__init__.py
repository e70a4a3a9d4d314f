"""The best strengths for devices whose places are known."""
