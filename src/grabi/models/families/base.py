"""What every family of models offers."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.config.algorithms import Algorithm
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES
from grabi.data.features import Features
from grabi.kernels.api import Scorer
from grabi.models.embedding import Embedding, Rows
from grabi.models.feature_map import FeatureMap
from grabi.models.scale import Scale
from grabi.models.seen import Seen
from grabi.models.user_edges import UserEdges
from grabi.native import arrays

BLOCK_NUMBERS = 1 << 24


class Folded(NamedTuple):
    """Users' folded-in vectors and biases. `cold` marks those without a usable history."""

    vectors: np.ndarray
    biases: np.ndarray
    cold: np.ndarray


@dataclass(frozen=True, eq=False)
class Factorization:
    """One set of vectors, in which a pair scores x·y plus both biases.

    It predicts and ranks. A subclass adds `fold_in` and `explain`, which depend on the loss.
    Inside a job each rank holds its share of the rows, and all ranks must call each method.
    """

    #: Whether its biases are learned, and whether its vectors have length 1.
    has_biases: ClassVar[bool] = False
    has_unit_vectors: ClassVar[bool] = False
    #: Whether its vectors are better than `solve` would find, so that an update only shifts them.
    beats_solving: ClassVar[bool] = False

    algo: Algorithm
    scale: Scale
    users: Embedding
    items: Embedding
    #: For each side that had features.
    feature_maps: dict[str, FeatureMap] = field(default_factory=dict)

    @property
    def predictor(self) -> "Factorization":
        """The vectors that predict values."""
        return self

    @property
    def ranker(self) -> "Factorization":
        """The vectors that make lists."""
        return self

    @property
    def parts(self) -> tuple["Factorization", ...]:
        """Its sets of vectors, with the predictor first."""
        return (self,)

    @property
    def predicts_ratings(self) -> bool:
        return self.algo.predicts_ratings

    def side(self, name: str) -> Embedding:
        return self.users if name == "users" else self.items

    def predict(self, users: np.ndarray, items: np.ndarray, scorer: Scorer) -> np.ndarray:
        """The value of each pair of vertex numbers, either of which may be UNKNOWN."""
        scores = np.empty(len(users), self.users.vectors.dtype)
        rows_at_once = max(1, BLOCK_NUMBERS // self.algo.dim)
        few_rows = max(len(self.users.directory), len(self.items.directory)) <= rows_at_once
        size = BLOCK_NUMBERS if few_rows else rows_at_once
        for block in self.users.directory.group.blocks(len(users), size):
            (x, b), i = distinct_rows(self.users, users[block])
            (y, c), j = distinct_rows(self.items, items[block])
            scores[block] = scorer.pair_dots(x, i, y, j) + b[i] + c[j]
        values = self.scale.clipped(self.scale.restored(scores))
        if self.scale.cold is not None:
            values[(users == UNKNOWN) | (items == UNKNOWN)] = self.scale.cold
        return values

    def uncertainty(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """The standard deviation of each pair's rating around its prediction."""
        raise GrabiError(f"A model of {self.algo.name} has no uncertainty. Train with algo=bayes.")

    def finished(self, seen: Seen, scorer: Scorer) -> Self:
        """The model to keep, once training on the `seen` edges has ended."""
        return self

    def unfinished(self) -> Self:
        """Undo `finished`, for a training that starts from this model."""
        return self

    def learned_nothing(self, side: str) -> np.ndarray:
        """A mask of this rank's cold rows, which have a zero vector or only dislikes."""
        embedding = self.side(side)
        if self.predicts_ratings:
            return np.zeros(len(embedding.degrees), bool)
        unliked = (embedding.likes == 0) & (embedding.degrees > 0)
        return unliked | ~embedding.vectors.any(-1)

    def with_priors(self, history: UserEdges, rows: np.ndarray) -> UserEdges:
        """Add what features say of the users, who are these `rows` of this rank or UNKNOWN."""
        if not self.users.has_priors:
            return history
        return replace(history, priors=Rows(*self.users.at(rows, "prior_vector", "prior_bias")))

    def fold_in(self, history: UserEdges) -> Folded:
        """Find the vectors of users from their edges, against the items as they were trained."""
        raise GrabiError(f"A model of {self.algo.name} cannot take a history.")

    def solve(self, side: str, edges: UserEdges, rows: np.ndarray, seen: Seen) -> Rows:
        """Find vectors for these `rows` of one side from their `edges`, with the other fixed."""
        own = self if side == "users" else replace(self, users=self.items, items=self.users)
        return Rows(*own.fold_in(own.with_priors(edges, rows))[:2])

    def explain(self, history: UserEdges, users: np.ndarray, items: np.ndarray) -> list[np.ndarray]:
        """What each of a user's edges contributes to the scores of some items.

        The pairs of a row of `history` and an item are sorted by user. Each user gets a table,
        with a row for each of its pairs and a column for each of its edges.
        """
        raise GrabiError(f"A model of {self.algo.name} cannot explain its lists.")

    def explain_prior(self, history: UserEdges, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """What the users' features contribute to the same scores."""
        raise GrabiError(f"A model of {self.algo.name} cannot explain its lists.")

    def feature_map(self, side: str) -> FeatureMap:
        require(side in self.feature_maps, f"The model was trained without features of its {side}.")
        return self.feature_maps[side]

    def with_ids(self, side: str, features: Features) -> Self:
        """Add those of the ids that it lacks, with the vectors that their features predict."""
        features = features.only(self.side(side).directory.find(features.ids) == UNKNOWN)
        columns = self.feature_map(side).predicted(features)
        columns |= {f"prior_{name}": table for name, table in columns.items()}
        larger = self.side(side).extended(features.ids, columns)
        return replace(self, **{side: larger})  # type: ignore[arg-type]

    def gathered(self) -> Self:
        """All of its rows on this rank."""
        return replace(self, users=self.users.gathered(), items=self.items.gathered())

    def tables(self) -> dict[str, Embedding]:
        """Its tables, by their names in a model's folder."""
        maps = {features_table(side): known.table for side, known in self.feature_maps.items()}
        return {"users": self.users, "items": self.items, **maps}

    def manifest(self) -> dict[str, Any]:
        """What a model's manifest says of it."""
        return {
            "algo": self.algo.name,
            "options": self.algo.values(),
            **asdict(self.scale),
            **{side: self.side(side).schema() for side in SIDES},
            "features": {side: known.record() for side, known in self.feature_maps.items()},
        }


def features_table(side: str) -> str:
    return f"{side.removesuffix('s')}_features"


def distinct_rows(side: Embedding, numbers: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The rows that `numbers` need, from all ranks, and each number's place among them."""
    places = (numbers - UNKNOWN).astype(np.int32)
    distinct = arrays.distinct(places, len(side.directory) + 1) + UNKNOWN
    return Rows(*side.fetch(distinct, "vector", "bias")), places


def float_rows(side: Embedding, numbers: np.ndarray) -> tuple[Rows, np.ndarray]:
    """`distinct_rows` in float32, as kernels take them. One rank's own tables serve as they are."""
    if side.directory.group.size == 1 and side.vectors.dtype == np.float32:
        return Rows(side.vectors, side.biases), numbers
    rows, places = distinct_rows(side, numbers)
    return Rows(*(table.astype(np.float32, copy=False) for table in rows)), places


def pairs_by_user(history: UserEdges, users: np.ndarray) -> list[tuple[slice, slice]]:
    """For each user, its run among the sorted `users` of some pairs, and its run of edges."""
    bounds, starts = np.searchsorted(users, np.arange(len(history) + 1)), history.starts
    return [(slice(*bounds[n : n + 2]), slice(*starts[n : n + 2])) for n in range(len(history))]
