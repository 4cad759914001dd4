"""Features in training: what they predict of each vector, which the algorithm pulls it towards."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.comm import ALONE, Group
from grabi.comm.route import all_to_all_tables
from grabi.config.data import Data
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.features import Features
from grabi.data.hashing import keys_of
from grabi.kernels.types import Factors
from grabi.models.embedding import Embedding
from grabi.models.families import family_of
from grabi.models.feature_map import FeatureMap
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import from_owners, to_owners
from grabi.trainer.run.ridge import Ridge

STEPS, FINAL_STEPS = 6, 200  # of conjugate gradients, after an epoch and at the end
_COLUMNS = ("vector", "bias")


def read_features(data: Data, world: Group) -> dict[str, Features]:
    """Read the tables of features on rank 0, as they may lie on its host alone."""
    with world.sharing_errors():
        return {
            side: Features.read(source, side, data.encoding) if world.rank == 0 else Features.none()
            for side, source in data.features.items()
        }


@dataclass(frozen=True)
class Encoded:
    """One side's features, with a row of `matrix` for each vertex that this rank owns."""

    features: Features
    blank_map: FeatureMap
    matrix: Any
    trained: int

    @classmethod
    def of(cls, features: Features, directory: Directory, side: str) -> "Encoded":
        world, numbers = directory.group, directory.find(features.ids)
        trained = world.all_sum(np.count_nonzero(numbers != UNKNOWN))
        example = world.from_rank0(features.ids[:1].to_pylist())
        require(
            trained,
            f"None of the ids with features, such as {example}, is among the {side} of the log.",
        )

        made = FeatureMap.for_features(features, numbers != UNKNOWN).table
        tables = all_to_all_tables(world, [made.table() if world.rank == 0 else None] * world.size)
        blank_map = FeatureMap(Embedding.of(tables, made.schema(), ALONE))
        require(
            len(blank_map.table.directory) > 1,
            f"No two {side} share a feature, so there is nothing to learn.",
        )

        entries = blank_map.entries(features).tocoo()
        kept = numbers[entries.row] != UNKNOWN
        route, rows = directory.visit(numbers[entries.row[kept]])
        cells = (
            route.send(entries.data[kept]),
            (rows, route.send(entries.col[kept].astype(np.int32))),
        )
        constants = blank_map.constants(len(directory.ids))
        return cls(
            features, blank_map, constants + scipy.sparse.csr_array(cells, constants.shape), trained
        )

    def announce(self, side: str, world: Group) -> None:
        count, new = len(self.blank_map.table.directory) - 1, len(self.features.ids) - self.trained
        notify(
            world,
            f"{self.trained:,} {side} of the log, and {new:,} others, have {count:,} features.",
        )

    def digest(self, world: Group) -> int:
        """Hash the entries, in any order."""
        features = self.features
        keys = keys_of(features.ids)[features.rows] * (keys_of(features.names) | np.uint64(1))
        return world.from_rank0(int((keys ^ features.values.view(np.uint64)).sum()))


class Prior:
    """A regression from one side's features to its vectors and, in its last column, their biases.

    All ranks must call each method.
    """

    def __init__(self, encoded: Encoded, solver: Solver, side: str) -> None:
        self.encoded, self.solver = encoded, solver
        self.side = solver.grid.users if side == "users" else solver.grid.items
        self.family = family_of(solver.options)
        kind = np.float64 if self.side.kernels.dtype == torch.float64 else np.float32
        self.ridge = Ridge(encoded.matrix.astype(kind), solver.options.feature_reg, self.side.world)
        self.dual: np.ndarray = np.zeros((encoded.matrix.shape[0], solver.options.dim + 1), kind)

    def refit(self) -> None:
        """Fit the regression to the vectors as they stand."""
        tables = self.solver.tables(self.side)
        wanted = np.column_stack([to_owners(self.side, tables[name]) for name in _COLUMNS])
        self.adopt(self.ridge.improved(self.dual, wanted, STEPS))

    def adopt(self, dual: np.ndarray) -> None:
        side, self.dual = self.side, dual
        predicted = self._predicted()
        vectors = side.kernels.empty(len(side.keys), len(side.columns.mine))
        centre = Factors(vectors, side.zeros() if self.family.has_biases else None)
        parts = predicted[:, :-1], predicted[:, -1]
        for table, part in zip(centre.tensors, parts, strict=False):
            from_owners(side, np.ascontiguousarray(part), table)
        self.solver.centres[side.name] = centre

    def columns(self) -> dict[str, np.ndarray]:
        """The priors as a model stores them, for when it solves for a vector again."""
        predicted = self._predicted()
        return {"prior_vector": predicted[:, :-1].copy(), "prior_bias": predicted[:, -1].copy()}

    def _predicted(self) -> np.ndarray:
        predicted, side = self.ridge.matrix @ self.ridge.weights(self.dual), self.side
        if self.family.has_unit_vectors:  # what all share would crowd them onto one pole
            predicted -= side.world.all_sum(predicted.sum(0, np.float64)) / len(side.directory)
        return predicted

    def final_map(self, trained: Embedding) -> FeatureMap:
        """Fit the map that new ids get their vectors from.

        Most ratings of new ids will be of busy ones, so for ratings those count for more.
        """
        algo, world, count = self.solver.options, self.side.world, len(trained.directory)
        # In training a vector sways its own prediction, which a stiffer penalty holds back.
        ridge = Ridge(self.ridge.matrix, self.ridge.reg / 2, world)
        wanted = np.column_stack([trained.columns[name] for name in _COLUMNS])
        dual, length = self.dual, None
        if algo.predicts_ratings:
            shares = trained.degrees * count / self.solver.grid.edges
            roots = np.sqrt(shares, dtype=dual.dtype)[:, None]
            ridge = Ridge(ridge.matrix.multiply(roots).tocsr(), ridge.reg, world)
            wanted, dual = roots * wanted, np.zeros_like(dual)
        weights = ridge.weights(ridge.improved(dual, wanted, FINAL_STEPS))
        if self.family.has_unit_vectors:  # the mean cosine that a prediction has with the truth
            predicted = ridge.matrix @ weights[:, :-1]
            cosines = np.einsum("nd,nd->n", predicted, trained.vectors)
            cosines /= np.linalg.norm(predicted, axis=1).clip(1e-30)
            length = world.all_sum(cosines.sum(dtype=np.float64)) / count
        return self.encoded.blank_map.with_weights(weights[:, :-1], weights[:, -1], length)
