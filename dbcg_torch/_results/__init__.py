"""What users get back, and checkpoints."""
