"""The zeros of a model as a formula: valid states, proofs and counting."""
