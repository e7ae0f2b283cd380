"""Contracts a wide network approximately, with its frontier kept as a product of small matrices."""
