# bicut, but a hub's edges follow their other ends.
defaults:
  - /options/partition_hybrid@_here_
