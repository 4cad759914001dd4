"""Start local ranks, and give each rank its share of the host's cores."""
