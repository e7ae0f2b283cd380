"""The ways in which chains move, and the table that lists them."""
