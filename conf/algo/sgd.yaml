# Synchronous mini-batch descent, for ratings.
defaults:
  - /options/algo_sgd@_here_
