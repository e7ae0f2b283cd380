"""The public functions: they prepare a problem, pick a method, and shape the result."""
