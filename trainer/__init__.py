"""From shards to a model: the grid, kernels, algorithms, the loop and evaluation."""
