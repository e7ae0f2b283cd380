"""The public queries, one a file, and the choice of method."""
