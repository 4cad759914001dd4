"""Features in training: what they predict of each vector, which the algorithm pulls it towards."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse
import torch

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.comm import ALONE, Group
from grabi.comm.route import all_to_all_tables
from grabi.config.data import Data
from grabi.data.dataset import Dataset
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.feature_layout import Layout
from grabi.data.features import Features
from grabi.data.hashing import keys_of
from grabi.data.readers.cells import excerpt
from grabi.data.spellings import INTEGER, matching
from grabi.kernels.types import Factors
from grabi.models.embedding import Embedding
from grabi.models.families import family_of
from grabi.models.feature_map import FeatureMap
from grabi.models.feature_matrix import FeatureMatrix
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid.tables import from_owners, to_owners
from grabi.trainer.run.ridge import Ridge

STEPS, FINAL_STEPS = 6, 200  # of conjugate gradients, after an epoch and at the end
_COLUMNS = ("vector", "bias")


def read_features(data: Data, world: Group) -> dict[str, Features]:
    """Read the tables of features on rank 0, as they may lie on its host alone."""
    with world.sharing_errors():
        return {
            side: Features.read(source, side, data) if world.rank == 0 else Features.none()
            for side, source in data.features.items()
        }


@dataclass(frozen=True)
class Encoded:
    """One side's features, with a row of `matrix` for each vertex that this rank owns."""

    features: Features
    blank_map: FeatureMap
    matrix: FeatureMatrix
    #: Masks over the features' ids: those with training edges, and those that a filter keeps out.
    is_trained: np.ndarray
    is_dropped: np.ndarray
    #: Whether the log's ids are integers.
    has_integer_ids: bool

    @classmethod
    def of(
        cls, features: Features, directory: Directory, side: str, dataset: Dataset, kind: type
    ) -> "Encoded":
        """Encode the features for the vertices of `directory`, with numbers of the type `kind`."""
        world, numbers = directory.group, directory.find(features.ids)
        is_trained, example = numbers != UNKNOWN, world.from_rank0(features.ids[:1].to_pylist())
        require(
            world.all_sum(np.count_nonzero(is_trained)),
            f"None of the ids with features, such as {example!s:.100}, is among the {side} of the "
            f"log. data.{side.removesuffix('s')}_features_id names the column of ids.",
        )

        made = FeatureMap.for_features(features, is_trained).table
        tables = all_to_all_tables(world, [made.table() if world.rank == 0 else None] * world.size)
        layout = Layout.from_record(world.from_rank0(features.layout.record()))
        blank_map = FeatureMap(Embedding.of(tables, made.schema(), ALONE), layout)
        if len(blank_map.table.directory) == 1:
            fates = world.from_rank0(blank_map.describe(features) if world.rank == 0 else None)
            raise GrabiError(
                f"No two {side} share a feature, so there is nothing to learn ({'; '.join(fates)})."
            )
        matrix = _at_owners(blank_map, features, directory, numbers, kind)
        is_dropped = dataset.was_dropped(side, features.ids) & ~is_trained
        return cls(features, blank_map, matrix, is_trained, is_dropped, "int" in directory.id_type)

    @property
    def newcomers(self) -> Features:
        """The features of the ids that join the model without an edge."""
        return self.features.only(~(self.is_trained | self.is_dropped))

    def announce(self, side: str, world: Group) -> None:
        """Say what has become of each column, and of each id."""
        if world.rank:
            return
        trained, dropped = int(self.is_trained.sum()), int(self.is_dropped.sum())
        count, fates = (
            len(self.blank_map.table.directory) - 1,
            self.blank_map.describe(self.features),
        )
        notify(world, f"{trained:,} {side} of the log have {count:,} features. {'; '.join(fates)}.")
        if new := len(self.features.ids) - trained - dropped:
            notify(world, f"{new:,} {side} have features but no training edge, and join the model.")
        if new and self.has_integer_ids:
            newcomers = self.features.ids.filter(~(self.is_trained | self.is_dropped))
            if words := newcomers.filter(pc.invert(matching(newcomers, INTEGER)))[:1].to_pylist():
                example = excerpt(words[0])
                message = f"The features have the id {example}, so all {side}' ids become text."
                notify(world, message, warning=True)
        if dropped:
            notify(
                world,
                f"{dropped:,} {side} with features stay out, by data.min_user or data.min_item.",
            )

    def digest(self, world: Group) -> int:
        """Hash the entries and the numbers, in any order."""
        features, size = self.features, self.features.block_rows
        owners = keys_of(features.ids)
        keys = owners[features.rows] * (keys_of(features.names) | np.uint64(1))
        total = int((keys ^ features.values.view(np.uint64)).sum())
        names = keys_of(pa.array(features.number_names, pa.large_string())) | np.uint64(1)
        for block in (slice(start, start + size) for start in range(0, len(owners), size)):
            numbers = features.numbers_at(block)
            keys = owners[block, None] * names ^ numbers.view(np.uint64)
            total += int(keys.sum(where=~np.isnan(numbers)))
        return world.from_rank0(total % 2**64)


def _at_owners(
    known: FeatureMap, features: Features, directory: Directory, numbers: np.ndarray, kind: type
) -> FeatureMatrix:
    """Send each id's row to its owner. `numbers` are the ids' numbers in `directory`."""
    world, count, entries = directory.group, len(directory.ids), known.tags(features).tocoo()
    kept = numbers[entries.row] != UNKNOWN
    route, rows = directory.visit(numbers[entries.row[kept]])
    cells = route.send(entries.data[kept]), (rows, route.send(entries.col[kept].astype(np.int32)))
    constants = known.constants(count)
    sparse = constants + scipy.sparse.csr_array(cells, constants.shape)

    columns, trained = known.number_columns, np.flatnonzero(numbers != UNKNOWN)
    dense: np.ndarray = np.zeros((count, len(columns)), kind)
    size = world.from_rank0(features.block_rows)
    for block in world.blocks(len(trained) if len(columns) else 0, size):
        route, rows = directory.visit(numbers[trained[block]])
        dense[rows] = route.send(known.numbers(features, trained[block]).astype(kind, order="C"))
    return FeatureMatrix(sparse, dense, columns)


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
        self.dual: np.ndarray = np.zeros((len(encoded.matrix), solver.options.dim + 1), kind)

    def refit(self) -> None:
        """Fit the regression to the vectors as they stand."""
        tables = self.solver.followed(self.side)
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

    def columns(self, trained: Embedding) -> dict[str, np.ndarray]:
        """The priors as a model stores them, for when it solves for a vector again."""
        if not self.solver.keeps_its_basis:
            wanted = np.column_stack([trained.columns[name] for name in _COLUMNS])
            self.dual = self.ridge.improved(np.zeros_like(self.dual), wanted, FINAL_STEPS)
        predicted = self._predicted()
        return {"prior_vector": predicted[:, :-1].copy(), "prior_bias": predicted[:, -1].copy()}

    def _predicted(self) -> np.ndarray:
        predicted, side = self.ridge.matrix @ self.ridge.weights(self.dual), self.side
        if self.family.has_unit_vectors:  # centre them, or all would point nearly one way
            predicted -= side.world.all_sum(predicted.sum(0, np.float64)) / len(side.directory)
        return predicted

    def final_map(self, trained: Embedding) -> FeatureMap:
        """Fit the map that new ids get their vectors from.

        For ratings, rows are weighted by degree, as active ids will get most of the new ratings.
        """
        algo, world, count = self.solver.options, self.side.world, len(trained.directory)
        # Halve the penalty: training needed more, as each vector feeds back into its own prior.
        ridge = Ridge(self.ridge.matrix, self.ridge.reg / 2, world)
        wanted = np.column_stack([trained.columns[name] for name in _COLUMNS])
        dual, length = self.dual, None
        if algo.predicts_ratings:
            shares = trained.degrees * count / self.solver.grid.edges
            roots = np.sqrt(shares, dtype=dual.dtype)[:, None]
            ridge = Ridge(replace(ridge.matrix, row_scales=roots), ridge.reg, world)
            wanted, dual = roots * wanted, np.zeros_like(dual)
        weights = ridge.weights(ridge.improved(dual, wanted, FINAL_STEPS))
        if self.family.has_unit_vectors:  # the mean cosine that a prediction has with the truth
            predicted = ridge.matrix @ weights[:, :-1]
            cosines = np.einsum("nd,nd->n", predicted, trained.vectors)
            cosines /= np.linalg.norm(predicted, axis=1).clip(1e-30)
            length = world.all_sum(cosines.sum(dtype=np.float64)) / count
        return self.encoded.blank_map.with_weights(weights[:, :-1], weights[:, -1], length)
