"""The methods, and the table that lists them."""
