"""A trained model's tables, and its files."""

import contextlib
import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.base.once import once
from grabi.comm import Group
from grabi.comm.route import all_to_all_tables
from grabi.config.algorithms import ALGORITHMS, Algorithm
from grabi.config.data import Data
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import SIDES
from grabi.data.features import Features
from grabi.data.graph import Graph
from grabi.data.stored import EdgeRows, columns_in, known_edges, schema_of, write_edges
from grabi.serving.embedding import Embedding
from grabi.serving.feature_map import FeatureMap
from grabi.serving.scale import Scale
from grabi.serving.seen import Seen
from grabi.storage.files import Location
from grabi.storage.folder import FolderReader, FolderWriter, Part, parsed, read_whole
from grabi.storage.manifest import MODEL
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
    #: The keys that decided that run.
    keys: dict[str, Any] = field(default_factory=dict)
    #: For each side that had features.
    feature_maps: dict[str, FeatureMap] = field(default_factory=dict)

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

    def reading(self, data: Data) -> Data:
        """How to read a history or test edges: by `data`, and else as the model's log was read."""
        return data.recalling(self.keys | {"now": self.summary.get("data", {}).get("last_time")})

    @once
    def reads_plainly(self) -> bool:
        """Whether its log was read with no key that would bear on a history."""
        return not self.reading(Data()).hints

    def side(self, name: str) -> Embedding:
        return self.users if name == "users" else self.items

    def with_ids(self, side: str, features: Features) -> "TrainedModel":
        """The model with those of the ids that it lacks, placed by their features alone."""
        require(side in self.feature_maps, f"The model was trained without features of its {side}.")
        new = self.side(side).directory.find(features.ids) == UNKNOWN
        columns = self.feature_maps[side].predicted(features)
        larger = self.side(side).extended(
            features.ids.filter(new), {name: table[new] for name, table in columns.items()}
        )
        seen = self.pairs.within(side, larger.directory)
        return dataclasses.replace(self, **{side: larger}, seen=seen)  # type: ignore[arg-type]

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
        seen = known_edges(pairs, users.directory, items.directory, self.pairs.graph.edges.stored)
        return dataclasses.replace(self, users=users, items=items, seen=Seen(seen, self.algo))

    def write(self, folder: FolderWriter) -> None:
        for side in SIDES:
            self.side(side).save(folder, side)
        for side, known in self.feature_maps.items():
            known.table.save(folder, _features_table(side))
        write_edges(folder, "seen", self.pairs.graph)
        self.write_manifest(folder)

    def write_manifest(self, folder: FolderWriter) -> None:
        """It has the summary too, because two files could not be replaced at one stroke."""
        contents = {
            "algo": self.algo.name,
            "options": dataclasses.asdict(self.algo),
            **dataclasses.asdict(self.scale),
            **{side: self.side(side).schema() for side in SIDES},
            "seen": schema_of(self.pairs.graph),
            "features": {
                side: {"length": known.length, **known.table.schema()}
                for side, known in self.feature_maps.items()
            },
            "keys": self.keys,
            "summary": self.summary,
        }
        folder.finish(MODEL, contents)

    @classmethod
    def read(cls, location: Location, world: Group, seen: bool = True) -> "TrainedModel":
        """Without `seen`, the pairs of training are left on disk.

        With it their files are read now, so that the folder may go, and parsed when first needed.
        """
        return read_whole(location, MODEL, world, partial(cls._of, seen=seen))

    @classmethod
    def _of(cls, folder: FolderReader, seen: bool) -> "TrainedModel":
        location, manifest = folder.location, folder.manifest
        try:
            algo = ALGORITHMS[manifest["algo"]](**manifest["options"])
            scale = Scale(*(manifest[spec.name] for spec in dataclasses.fields(Scale)))
            users, items = (Embedding.load(folder, side, manifest[side]) for side in SIDES)
            maps = {
                side: FeatureMap(
                    Embedding.load(folder, _features_table(side), schema, whole=True),
                    schema["length"],
                )
                for side, schema in manifest.get("features", {}).items()
            }
            known = users.directory, items.directory, columns_in(manifest["seen"])
            pairs = partial(_parsed, list(folder.parts("seen")), *known) if seen else None
        except (KeyError, TypeError, ValueError) as error:
            raise GrabiError(f"The manifest of {location} is damaged: {error!r}") from None
        pa.default_memory_pool().release_unused()
        summary = manifest.get("summary", {})
        if "summary" not in manifest:  # the first release kept it apart
            with contextlib.suppress(GrabiError):
                summary = (location / SUMMARY).read_json()
        pairs_seen = Seen(pairs, algo) if pairs else None
        return cls(algo, scale, users, items, pairs_seen, summary, manifest.get("keys", {}), maps)


def _features_table(side: str) -> str:
    return f"{side.removesuffix('s')}_features"


def _parsed(
    parts: list[Part | None], users: Directory, items: Directory, columns: list[str]
) -> Graph:
    return known_edges(parsed(parts, users.group), users, items, columns)
