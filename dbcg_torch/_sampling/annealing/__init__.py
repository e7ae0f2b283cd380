"""The one annealing loop, and the paths that it follows."""
