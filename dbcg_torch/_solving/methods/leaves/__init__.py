"""Noisy leaves: whether inference leaves them out, and their marginals if it does."""
