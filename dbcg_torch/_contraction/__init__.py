"""Tensors only: run a plan forwards, draw from it, and read beliefs off it."""
