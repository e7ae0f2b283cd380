"""The annealed sampler, and how it spends its budget."""
