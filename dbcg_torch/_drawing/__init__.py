"""The pictures that `plot` offers."""
