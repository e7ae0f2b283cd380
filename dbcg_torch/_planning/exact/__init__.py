"""Plans for an exact contraction, and the search for a cheap one."""
