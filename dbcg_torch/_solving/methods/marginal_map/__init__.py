"""The best state of some variables, with the others summed out."""
