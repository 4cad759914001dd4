# Gibbs sampling, for ratings.
defaults:
  - /options/algo_bayes@_here_
