# Each vertex stays where its edges were read.
defaults:
  - /options/partition_affinity@_here_
