# The grabi cut, in one layer.
defaults:
  - /options/partition_auto@_here_
