# The planner's choice of cut and layers.
defaults:
  - /options/partition_auto@_here_
