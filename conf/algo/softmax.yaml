# Ranking by sampled softmax.
defaults:
  - /options/algo_softmax@_here_
