"""The samplers, as methods."""
