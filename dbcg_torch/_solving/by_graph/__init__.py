"""log Z for each graph of a joined model. One query on the whole gives all their gradients."""
