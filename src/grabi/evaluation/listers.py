"""Listers: anything that gives users' lists, in the form in which they are measured."""

from collections.abc import Callable

import numpy as np

from grabi.kernels.api import Scorer
from grabi.models.trained import TrainedModel
from grabi.serving.catalogue import Filter
from grabi.serving.retriever import Catalogues, Retriever
from grabi.serving.rules import Rules

#: Takes rows of this rank's table of users, or UNKNOWN, and a k. Returns a row of at most k item
#: numbers for each, best first and filled up with UNKNOWN. All ranks must call it.
Lister = Callable[[np.ndarray, int], np.ndarray]
#: A large query count, so that `Catalogue.for_queries` optimizes the filter for bulk scoring.
MANY = 1 << 30


def lists_of(
    model: TrainedModel, scorer: Scorer, wanted: Filter, keep_seen: bool, rules: Rules | None = None
) -> Lister:
    retriever = Retriever(
        model, Catalogues.by_side(model, scorer), "users", wanted, MANY, keep_seen, rules
    )
    return lambda rows, k: retriever.best(retriever.trained(rows), k).numbers
