"""From a question to its answer: the problem, the methods, and the choice among them."""
