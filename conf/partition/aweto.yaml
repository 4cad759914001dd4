# bicut, and then one greedy move per vertex.
defaults:
  - /options/partition_aweto@_here_
