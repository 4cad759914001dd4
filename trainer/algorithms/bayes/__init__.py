"""Bayesian factorization by Gibbs sampling (Salakhutdinov and Mnih, 2008).

A draw of a row is a least-squares solve on noisy targets, so it takes the steps that `als` takes.
The noise of the ratings and all priors are drawn too. The model is the mean of the draws.
"""

from grabi.trainer.algorithms.bayes.solver import BayesSolver

__all__ = ["BayesSolver"]
