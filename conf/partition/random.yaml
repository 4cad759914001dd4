# Each edge goes to a hash of its pair.
defaults:
  - /options/partition_random@_here_
