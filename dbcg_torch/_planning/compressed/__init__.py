"""Plans a compressed contraction: a drawing of the graph, and the gates of a sweep across it."""
