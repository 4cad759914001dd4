# als, or ials for data without values.
defaults:
  - /options/algo_auto@_here_
