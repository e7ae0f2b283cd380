"""Three ways to run a compiled stage: torch, C and Triton."""
