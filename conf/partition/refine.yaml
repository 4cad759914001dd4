# Multilevel partitioning, for the fewest mirrors.
defaults:
  - /options/partition_refine@_here_
