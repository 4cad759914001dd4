# Greedy, vertex by vertex.
defaults:
  - /options/partition_bifennel@_here_
