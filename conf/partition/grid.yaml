# Each edge goes where its ends' rows and columns of shards cross.
defaults:
  - /options/partition_grid@_here_
