"""Variables, factors and evidence."""
