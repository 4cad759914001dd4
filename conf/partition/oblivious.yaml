# Greedy, edge by edge.
defaults:
  - /options/partition_oblivious@_here_
