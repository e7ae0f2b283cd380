"""The marginals of the noisy leaves that inference left out."""
