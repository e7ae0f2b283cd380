"""What to collapse (Alg. 1) and how to block the rest (Alg. 2)."""
