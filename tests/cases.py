"""Each algorithm with small options, beside its dense reference."""

from dataclasses import replace

import numpy as np

import grabi
import reference


def without_dislikes(solve):
    """To an algorithm that ranks, one or two stars of five are as no edge."""
    return lambda stars, *rest, **keys: solve(np.where(stars < 3, 0, stars), *rest, **keys)


#: A row has at most 6 unknowns, so 7 steps solve it exactly. Each step costs several exchanges.
CASES = {
    "als": (grabi.ALS(dim=5, epochs=3, reg=0.5, cg_steps=7), reference.als),
    "ials": (
        grabi.IALS(dim=5, epochs=3, alpha=3, reg=1, reg_per_edge=0.1, confidence="log", cg_steps=7),
        without_dislikes(reference.ials),
    ),
    "softmax": (
        grabi.Softmax(
            dim=5, epochs=2, steps=3, negatives=6, sampled=18, temperature=0.3, damping=0.5
        ),
        without_dislikes(reference.softmax),
    ),
    "sgd": (grabi.SGD(dim=5, epochs=4, batches=3, reg=0.5), reference.sgd),
    "nonnegative": (grabi.SGD(dim=5, epochs=4, batches=3, nonnegative=True), reference.sgd),
    "nmf": (grabi.NMF(dim=5, epochs=5, reg=0.1), reference.nmf),
    "topics": (grabi.NMF(dim=5, epochs=5, missing="zero"), reference.nmf),
    "svd": (grabi.SVD(dim=5, tol=1e-10), reference.svd),
}


def inexact(case, **options):
    """A case's algorithm with fewer steps, for tests that do not hold it against its reference."""
    algo = CASES[case][0]
    return replace(algo, **({"cg_steps": 3} if hasattr(algo, "cg_steps") else {}) | options)
