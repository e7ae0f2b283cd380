"""Elimination orders, compiled into the index arrays that engines run."""
