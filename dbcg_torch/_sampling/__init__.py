"""Chains, estimators, the paper's dynamic loop, annealing, and diagnostics."""
