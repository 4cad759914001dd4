# Each vertex of the larger side goes to one shard, by hash.
defaults:
  - /options/partition_bicut@_here_
