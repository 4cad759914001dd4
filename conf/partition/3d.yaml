# bicut within each layer.
defaults:
  - /options/partition_3d@_here_
