"""Starting local ranks, and giving each rank its share of the host."""
