"""Partition a graph's edges into shards, predict what a layout costs, and store the shards.

A job's ranks form a grid of P *shards* (subsets of the edges) by L *layers* (slices of the vectors'
columns). A *cut* is a vertex-cut partitioner: a rule that assigns each edge to a shard. A vertex
has a *replica* on every shard with some of its edges. One replica is the *master*, which computes
the vertex's vector, and the others are *mirrors*.
"""
