"""Models of spins or bits, from couplings and fields."""
