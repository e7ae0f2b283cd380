"""The search for the most probable state."""
