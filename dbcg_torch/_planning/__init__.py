"""Graphs and shapes only: what to contract, in which order, and what that costs."""
