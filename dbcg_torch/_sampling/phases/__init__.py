"""Phases that chains do not leave: how they are found, told apart and weighed."""
