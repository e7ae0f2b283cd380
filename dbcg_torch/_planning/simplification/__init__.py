"""Shrinking a model without changing its answers."""
