"""Gibbs sweeps: an engine's stages, with matrix products between them."""
