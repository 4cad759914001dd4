"""Links: a sparse table from each item to those that users tend to meet next."""
