"""Compressed contraction as a method."""
