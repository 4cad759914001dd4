# Layers, and bounded sub-chunks dealt by a sequence of hash functions.
defaults:
  - /options/partition_grabi@_here_
