# Non-negative factors by multiplicative updates.
defaults:
  - /options/algo_nmf@_here_
