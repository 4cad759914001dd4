# The top singular triplets.
defaults:
  - /options/algo_svd@_here_
