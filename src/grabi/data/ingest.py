"""The way in: from each rank's batches to one graph with numbered vertices."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.comm import Group
from grabi.comm.route import Route
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.directory import Directory, owners_of
from grabi.data.edges import STORED, Edges
from grabi.data.graph import Graph, Vertices
from grabi.data.hashing import keys_of
from grabi.data.readers import Input, Source, open_source
from grabi.data.slabs import Slabs
from grabi.data.sorting import sorted_edges
from grabi.data.timeline import Timeline
from grabi.data.vocabulary import Vocabulary
from grabi.native import arrays, threads

_TYPES = {"user": np.int32, "item": np.int32, "time": np.float64, "tick": np.float32, **STORED}


@dataclass
class Log:
    """The rows of a source, as they were read. A pair may have several."""

    graph: Graph
    source: Source
    timeline: Timeline
    rows: int
    skipped: int
    #: Those of `data.target` that occur.
    kinds: set[str]


def read(source: Input, data: Data, world: Group, stay: str | None = None) -> Log:
    """Edges go to their users' owners. The side that `stay` favours remains where it was read."""
    opened = open_source(source, data, world)
    batches = in_step(opened.batches(), world)
    arrivals = (
        filter(None, batches) if stay else (b for mine in batches for b in _to_owners(mine, world))
    )
    of_events = ["weight"] * bool(data.weights) + ["target"] * bool(data.target)
    roles = {"value": ["value"], "time": ["time", "tick"], "event": of_events}
    extras = [role for extra in opened.extras for role in roles[extra]]
    graph, timeline = number(arrivals, extras, opened.id_types, world, origins=bool(stay))
    if stay:
        graph = (
            graph.gather_users()
            if graph.favourite(stay) == "users"
            else graph.flipped().gather_users().flipped()
        )
    accepted, skipped = world.all_sum([opened.accepted, opened.skipped]).tolist()
    require(
        opened.promised in (None, accepted + skipped),
        f"{opened.name} has {accepted + skipped} rows, but says it has {opened.promised}.",
    )
    mine = [kind for share in opened.shares for kind in share.reader.kinds]
    kinds = {kind for some in world.all_gather(sorted({*mine})) for kind in some}
    return Log(graph, opened, timeline, accepted + skipped, skipped, kinds)


def in_step(batches: Iterator[pa.Table], world: Group) -> Iterator[pa.Table | None]:
    """A batch or None per round, until all ranks have run out. A bad row stops them all."""
    while True:
        with world.sharing_errors():
            batch = next(batches, None)
        if not world.all_sum(batch is not None):
            return
        yield batch


def number(
    batches: Iterable[pa.Table],
    extras: list[str],
    id_types: list[str],
    world: Group,
    origins: bool = False,
) -> tuple[Graph, Timeline]:
    """The graph of each rank's `batches`, which stay where they are."""
    vocabularies = {"user": Vocabulary(), "item": Vocabulary()}
    alone = world.size == 1  # several ranks would have to agree on a narrower type
    columns = {
        r: Slabs(_TYPES[r], narrows=alone and r == "value") for r in [*vocabularies, *extras]
    }

    def append(batch: pa.Table, role: str) -> None:
        convert = vocabularies[role].encode if role in vocabularies else ids.to_numpy
        columns[role].extend(convert(ids.contiguous(batch[role])))

    for batch in batches:
        threads.each(functools.partial(append, batch), columns)
    pa.default_memory_pool().release_unused()

    slabs, timeline = {f"{r}s": columns.pop(r).finish() for r in list(columns)}, Timeline()
    if "times" in slabs:
        ends = [end for some in slabs["times"] if len(some) for end in (some.min(), some.max())]
        timeline = Timeline.spanning(np.array(ends), world)
        slabs["times"] = [*map(timeline.steps, slabs["times"], slabs.pop("ticks"))]
    if origins:
        slabs["origins"] = _origins([*map(len, slabs["users"])], world)
    users, items = (
        _numbered(vocabularies[role], slabs[f"{role}s"], id_type, world)
        for role, id_type in zip(vocabularies, id_types, strict=True)
    )
    edges = [
        Edges(**{name: some.pop(0) for name, some in slabs.items()})
        for _ in range(len(slabs["users"]))
    ]
    return Graph(users, items, sorted_edges(edges, len(users), len(items))), timeline


def _numbered(
    vocabulary: Vocabulary, slabs: list[np.ndarray], id_type: str, world: Group
) -> Vertices:
    """The vertices that this rank has met. Their codes in `slabs` become rows among them."""
    directory, numbers = Directory.of(world, vocabulary.ids(), id_type)
    vertices = Vertices.fetch(directory, arrays.distinct(numbers, len(directory)))
    for codes in slabs:
        arrays.take(numbers, codes, out=codes)
    return vertices


def _origins(lengths: list[int], world: Group) -> list[np.ndarray]:
    # Just inside the rank's own interval, so that rounding cannot reach a neighbour's.
    first, last = (world.rank + np.array([1e-3, 1 - 1e-3])) / world.size
    origins = np.linspace(first, last, sum(lengths), dtype=np.float32)
    return np.split(origins, np.cumsum(lengths)[:-1])


def _to_owners(batch: pa.Table | None, world: Group) -> list[pa.Table]:
    """Edges go to their users' owners as they are read, so one big file fills no rank."""
    if batch is None:
        return Route(world, np.empty(0, np.int32)).send_table(
            pa.table({"user": pa.array([], "int8")})
        )
    if world.size == 1:
        return [batch]
    text, places = ids.encoded(batch["user"])
    owners = owners_of(keys_of(text), world.size)
    return Route(world, owners if places is None else owners[places]).send_table(batch)
