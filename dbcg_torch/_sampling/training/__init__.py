"""The layer's persistent chains, and its estimate of log Z."""
