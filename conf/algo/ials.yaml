# Implicit ALS, for clicks and counts.
defaults:
  - /options/algo_ials@_here_
