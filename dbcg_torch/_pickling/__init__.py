"""How public classes pickle, and how the pickles of earlier releases open."""
