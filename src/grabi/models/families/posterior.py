"""The models of `bayes`."""

from dataclasses import replace

import numpy as np

from grabi.base.errors import require
from grabi.config.algorithms import Bayes
from grabi.kernels.api import Scorer
from grabi.models.embedding import Embedding
from grabi.models.families.ratings import BiasedRatings
from grabi.models.seen import Seen

_HALF_LIFE, _SHRINKAGE = 3, 2  # both in ratings


class Posterior(BiasedRatings):
    """The mean of many draws. A rating's variance is its user's `variance` plus its item's."""

    beats_solving = True
    algo: Bayes

    def finished(self, seen: Seen, scorer: Scorer) -> "Posterior":
        """With `drift`, add to each user's bias a shrunken mean of their latest errors."""
        if not self.algo.drift:
            return self
        edges, users = seen.user_edges.edges, self.users
        require(edges.times is not None, "algo.drift needs a log with times.")
        errors = edges.floats - self.predict(
            edges.users + users.directory.first, edges.items, scorer
        )
        order = np.lexsort((edges.items, edges.times, edges.users))  # type: ignore[arg-type]
        places_back = seen.user_edges.starts[edges.users + 1] - np.arange(len(edges))
        weights = 0.5 ** (places_back / _HALF_LIFE)
        sums, totals = (
            np.bincount(edges.users, some, len(users.biases))
            for some in (weights * errors[order], weights)
        )
        biases = users.biases + sums / (totals + _SHRINKAGE) / self.scale.scale
        biases = biases.astype(users.biases.dtype)
        columns = users.columns | {"bias": biases, "drift": biases - users.biases}
        return replace(self, users=Embedding(users.directory, columns))

    def unfinished(self) -> "Posterior":
        columns = dict(self.users.columns)
        columns["bias"] = columns["bias"] - columns.pop("drift", 0)
        return replace(self, users=Embedding(self.users.directory, columns))

    def uncertainty(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        total = np.zeros(len(users))
        sides = zip((self.users, self.items), (users, items), strict=True)
        for (side, numbers), unknown in zip(sides, self.scale.unknown_variances or (), strict=True):
            (variances,) = side.fetch(numbers, "variance")
            total += np.where(variances > 0, variances, unknown)  # an id that came later has 0
        return (self.scale.scale * np.sqrt(total)).astype(np.float32)
