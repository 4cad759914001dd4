"""A trained model's tables, and its files."""

import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa

from grabi.base.errors import GrabiError
from grabi.comm import Group
from grabi.comm.route import all_to_all_tables
from grabi.config.algorithms import ALGORITHMS, Algorithm
from grabi.data.directory import Directory
from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.data.stored import EdgeRows, known_edges, write_edges
from grabi.serving.embedding import Embedding
from grabi.serving.scale import Scale
from grabi.serving.seen import Seen
from grabi.storage.files import Location
from grabi.storage.folder import MODEL, FolderReader, FolderWriter, Part, parsed
from grabi.storage.output import SUMMARY


@dataclass(eq=False, repr=False)
class TrainedModel:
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

    def side(self, name: str) -> Embedding:
        return self.users if name == "users" else self.items

    def gathered(self) -> "TrainedModel":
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
        has_values = self.pairs.graph.edges.values is not None
        seen = known_edges(pairs, users.directory, items.directory, has_values)
        return dataclasses.replace(
            self, users=users, items=items, seen=Seen(seen, self.algo.task == "ratings")
        )

    def write(self, location: Location) -> None:
        folder = FolderWriter(location, self.world)
        for side in SIDES:
            self.side(side).save(folder, side)
        write_edges(folder, "seen", self.pairs.graph)
        contents = {
            "algo": self.algo.name,
            "options": dataclasses.asdict(self.algo),
            **dataclasses.asdict(self.scale),
            **{side: self.side(side).schema() for side in SIDES},
            "seen": {"has_values": self.pairs.graph.edges.values is not None},
        }
        folder.finish(MODEL, contents)

    @classmethod
    def read(cls, location: Location, world: Group, seen: bool = True) -> "TrainedModel":
        """Without `seen`, the pairs of training are left on disk.

        With it their files are read now, so that the folder may go, and parsed when first needed.
        """
        folder = FolderReader(location, MODEL, world)
        manifest = folder.manifest
        try:
            algo = ALGORITHMS[manifest["algo"]](**manifest["options"])
            scale = Scale(*(manifest[spec.name] for spec in dataclasses.fields(Scale)))
            users, items = (Embedding.load(folder, side, manifest[side]) for side in SIDES)
            known = users.directory, items.directory, manifest["seen"]["has_values"]
            pairs = partial(_parsed, list(folder.parts("seen")), *known) if seen else None
        except (KeyError, TypeError, ValueError) as error:
            raise GrabiError(f"The manifest of {location} is damaged: {error!r}") from None
        pa.default_memory_pool().release_unused()
        summary = (
            (location / SUMMARY).read_json()
            if world.rank == 0 and (location / SUMMARY).exists()
            else {}
        )
        return cls(
            algo,
            scale,
            users,
            items,
            Seen(pairs, algo.task == "ratings") if pairs else None,
            summary,
        )


def _parsed(
    parts: list[Part | None], users: Directory, items: Directory, has_values: bool
) -> Graph:
    return known_edges(parsed(parts, users.group), users, items, has_values)
