"""Checkpoints and the layer's state, with their earlier formats."""
