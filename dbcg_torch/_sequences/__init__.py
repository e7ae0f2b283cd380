"""Sequences of any length on a network over time, as queries on shorter, simpler models."""
