# Alternating least squares, for ratings.
defaults:
  - /options/algo_als@_here_
