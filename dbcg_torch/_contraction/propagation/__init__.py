"""Loopy belief propagation, in torch on any device."""
