"""The trained model."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from grabi.base.errors import GrabiError
from grabi.comm import Group
from grabi.comm.route import all_to_all_tables
from grabi.config.algorithms import ALGORITHMS, Algorithm
from grabi.data import ids, ingest
from grabi.data.directory import UNKNOWN
from grabi.data.edges import SIDES
from grabi.kernels.api import Scorer
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.native import arrays
from grabi.serving.embedding import Embedding
from grabi.serving.ranker import Ranker
from grabi.serving.scale import Scale
from grabi.serving.seen import Seen
from grabi.storage.files import Location
from grabi.storage.folder import EdgeRows, FolderReader, FolderWriter, Format
from grabi.storage.output import SUMMARY

MODEL = Format("grabi model", 1)
BLOCK_NUMBERS = 1 << 24


@dataclass(eq=False, repr=False)
class Model:
    """Vectors for users and items.

    Inside a job each rank holds its share of the rows, and the methods are collective.
    """

    algo: Algorithm
    scale: Scale
    users: Embedding
    items: Embedding
    seen: Seen | None
    #: What summary.json holds about the run that trained it.
    summary: dict[str, Any] = field(default_factory=dict)
    scorer: Scorer = field(default_factory=CpuScorer)

    def __repr__(self) -> str:
        users, items = len(self.users.directory), len(self.items.directory)
        return f"Model({self.algo}, {users:,} users, {items:,} items)"

    @property
    def world(self) -> Group:
        return self.users.directory.group

    @property
    def pairs(self) -> Seen:
        assert self.seen, "the model was read without them"
        return self.seen

    def ranker(self, side: str, allowed: np.ndarray | None = None) -> Ranker:
        return Ranker(self, side, allowed)

    def side(self, name: str) -> Embedding:
        return self.users if name == "users" else self.items

    def numbers(self, side: str, given: Any) -> np.ndarray:
        """The vertex numbers of ids from Python, or UNKNOWN."""
        return self.side(side).directory.find_any(ids.require_ids(given))

    @cached_property
    def item_gram(self) -> np.ndarray:
        return self.world.all_sum(self.items.vectors.T @ self.items.vectors)

    def predict_numbers(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        scores = np.empty(len(users), self.users.vectors.dtype)
        rows_at_once = max(1, BLOCK_NUMBERS // self.users.vectors.shape[1])
        few_vertices = max(len(self.users.directory), len(self.items.directory)) <= rows_at_once
        for block in self.world.blocks(len(users), BLOCK_NUMBERS if few_vertices else rows_at_once):
            (x, b, i), (y, c, j) = _rows(self.users, users[block]), _rows(self.items, items[block])
            scores[block] = self.scorer.pair_dots(x, i, y, j) + b[i] + c[j]
        values = self.scale.clipped(self.scale.restored(scores))
        if self.scale.cold is not None:
            values[(users == UNKNOWN) | (items == UNKNOWN)] = self.scale.cold
        return values

    def gathered(self) -> "Model":
        """All of the model on this rank, so that its methods need no other."""
        if self.world.size == 1:
            return self
        world, alone = self.world, Group()
        users, items = (
            Embedding.of(
                all_to_all_tables(world, [side.table()] * world.size), side.schema(), alone
            )
            for side in (self.users, self.items)
        )
        pairs = all_to_all_tables(world, [EdgeRows(self.pairs.graph)(slice(None))] * world.size)
        extras = ["value"] * (self.pairs.graph.edges.values is not None)
        seen = ingest.number(
            pairs, extras, [users.directory.id_type, items.directory.id_type], alone
        )
        return dataclasses.replace(
            self, users=users, items=items, seen=Seen(seen, self.algo.fits_ratings)
        )

    def write(self, location: Location) -> None:
        folder = FolderWriter(location, self.world)
        for side in SIDES:
            self.side(side).save(folder, side)
        folder.edges("seen", self.pairs.graph)
        contents = {
            "algo": self.algo.name,
            "options": dataclasses.asdict(self.algo),
            **dataclasses.asdict(self.scale),
            **{side: self.side(side).schema() for side in SIDES},
            "seen": {"has_values": self.pairs.graph.edges.values is not None},
        }
        folder.finish(MODEL, contents)

    @classmethod
    def read(cls, location: Location, world: Group, seen: bool = True) -> "Model":
        """Without `seen`, the pairs of training are left on disk."""
        folder = FolderReader(location, MODEL, world)
        manifest = folder.manifest
        try:
            algo = ALGORITHMS[manifest["algo"]](**manifest["options"])
            scale = Scale(*(manifest[spec.name] for spec in dataclasses.fields(Scale)))
            users, items = (Embedding.load(folder, side, manifest[side]) for side in SIDES)
            id_types = [manifest[side]["id_type"] for side in SIDES]
            pairs = folder.edges("seen", manifest["seen"]["has_values"], id_types) if seen else None
        except (KeyError, TypeError, ValueError) as error:
            raise GrabiError(f"The manifest of {location} is damaged: {error!r}") from None
        summary = (
            (location / SUMMARY).read_json()
            if world.rank == 0 and (location / SUMMARY).exists()
            else {}
        )
        return cls(
            algo, scale, users, items, Seen(pairs, algo.fits_ratings) if pairs else None, summary
        )


def _rows(side: Embedding, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vector and bias of each distinct vertex among `numbers`, and each number's row there."""
    places = (numbers - UNKNOWN).astype(np.int32)
    distinct = arrays.distinct(places, len(side.directory) + 1) + UNKNOWN
    vectors, biases = side.fetch(distinct, "vector", "bias")
    return vectors, biases, places
