"""What is asked, and its simplification."""
