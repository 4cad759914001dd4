"""Features in training: what they predict of each vector, which the algorithm pulls it towards.

The prediction is a ridge regression from the features F to the vectors Y. It is kept in its dual
form, (F·Fᵀ + reg)·A = Y, so that its state is one more row per vertex. The map is then Fᵀ·A.
"""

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
from grabi.serving.embedding import Embedding
from grabi.serving.feature_map import FeatureMap
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import from_owners, to_owners

STEPS, FINAL_STEPS = 6, 200  # of conjugate gradients, after an epoch and at the end
_SETTLED = 1e-9  # of the squared length of Y


def read_features(data: Data, world: Group) -> dict[str, Features]:
    """Rank 0 reads them, as they may lie on its host alone."""
    with world.sharing_errors():
        return {
            side: Features.read(source, side, data.encoding) if world.rank == 0 else Features.none()
            for side, source in data.features.items()
        }


@dataclass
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

        entries = (blank_map.matrix(features) - blank_map.constants(len(numbers))).tocoo()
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
        """Of the entries in any order."""
        features = self.features
        keys = keys_of(features.ids)[features.rows] * (keys_of(features.names) | np.uint64(1))
        return world.from_rank0(int((keys ^ features.values.view(np.uint64)).sum()))


class Prior:
    """Methods are collective. The regression's last column is the bias."""

    def __init__(self, encoded: Encoded, solver: Solver, side: str) -> None:
        self.encoded, self.solver = encoded, solver
        self.side = solver.grid.users if side == "users" else solver.grid.items
        kind = np.float64 if self.side.kernels.dtype == torch.float64 else np.float32
        self.matrix = encoded.matrix.astype(kind)
        self.transposed = self.matrix.T.tocsr()
        self.dual: np.ndarray = np.zeros((self.matrix.shape[0], solver.options.dim + 1), kind)

    def refit(self) -> None:
        """Follow the vectors as they now are."""
        tables = self.solver.tables(self.side)
        self.adopt(self._solved({n: to_owners(self.side, t) for n, t in tables.items()}, STEPS))

    def adopt(self, dual: np.ndarray) -> None:
        side, self.dual = self.side, dual
        predicted = self.matrix @ self._weights(dual)
        centre = Factors(side.kernels.empty(len(side.keys), len(side.columns.mine)), side.zeros())
        for table, columns in zip(
            centre.tensors, (predicted[:, :-1], predicted[:, -1]), strict=True
        ):
            from_owners(side, np.ascontiguousarray(columns), table)
        self.solver.centres[side.name] = centre

    def final_map(self, trained: Embedding) -> FeatureMap:
        weights, length = self._weights(self._solved(trained.columns, FINAL_STEPS)), None
        if self.solver.options.name == "softmax":  # the cosine that a prediction has with the truth
            predicted = self.matrix @ weights[:, :-1]
            cosines = np.einsum("nd,nd->n", predicted, trained.vectors)
            cosines /= np.linalg.norm(predicted, axis=1).clip(1e-30)
            length = self.side.world.all_sum(cosines.sum(dtype=np.float64)) / len(trained.directory)
        return self.encoded.blank_map.with_weights(weights[:, :-1], weights[:, -1], length)

    def _weights(self, dual: np.ndarray) -> np.ndarray:
        return self.side.world.all_reduce(torch.from_numpy(self.transposed @ dual)).numpy()

    def _solved(self, columns: dict[str, np.ndarray], steps: int) -> np.ndarray:
        """Conjugate gradients from the last solution. All columns share the steps' lengths."""
        world, reg = self.side.world, self.solver.options.feature_reg

        def product(table: np.ndarray) -> np.ndarray:
            return self.matrix @ self._weights(table) + reg * table

        def dot(left: np.ndarray, right: np.ndarray) -> float:
            return world.all_sum(np.einsum("nd,nd->n", left, right).sum(dtype=np.float64))

        wanted, dual = np.column_stack([columns["vector"], columns["bias"]]), self.dual.copy()
        direction = residual = wanted - product(dual)
        norm, enough = dot(residual, residual), _SETTLED * dot(wanted, wanted)
        enough *= np.finfo(dual.dtype).eps / np.finfo(np.float32).eps
        for _ in range(steps):
            if not norm > enough:
                break
            turned = product(direction)
            length = norm / dot(direction, turned)
            dual += length * direction
            residual = residual - length * turned
            before, norm = norm, dot(residual, residual)
            direction = residual + norm / before * direction
        return dual
