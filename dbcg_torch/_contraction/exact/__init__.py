"""Exact inference: small steps first, then a tree of matrix products."""
