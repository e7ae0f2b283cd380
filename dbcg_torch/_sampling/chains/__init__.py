"""A batch of chains: where they start, how they move, and how they are weighed."""
