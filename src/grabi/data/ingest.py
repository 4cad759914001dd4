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
from grabi.data.graph import Graph
from grabi.data.hashing import keys_of
from grabi.data.readers import Input, Source, open_source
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
    return Log(graph, opened, timeline, accepted + skipped, skipped)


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
    columns = {role: _Growing(_TYPES[role]) for role in [*vocabularies, *extras]}

    def append(batch: pa.Table, role: str) -> None:
        convert = vocabularies[role].encode if role in vocabularies else ids.to_numpy
        columns[role].extend(convert(ids.contiguous(batch[role])))

    for batch in batches:
        threads.each(functools.partial(append, batch), columns)
    pa.default_memory_pool().release_unused()

    ticks, timeline = columns.pop("tick", None), Timeline()
    edges = Edges(**{f"{role}s": columns.pop(role).finish() for role in list(columns)})
    if ticks and edges.times is not None:
        timeline = Timeline.spanning(edges.times, world)
        edges.times, ticks = timeline.steps(edges.times, ticks.finish()), None
    if origins:
        # Just inside the rank's own interval, so that rounding cannot reach a neighbour's.
        first, last = (world.rank + np.array([1e-3, 1 - 1e-3])) / world.size
        edges.origins = np.linspace(first, last, len(edges), dtype=np.float32)
    directories = []
    for (role, vocabulary), id_type in zip(vocabularies.items(), id_types, strict=True):
        directory, numbers = Directory.of(world, vocabulary.ids(), id_type)
        arrays.take(numbers, edges.ends(f"{role}s"), out=edges.ends(f"{role}s"))
        directories.append(directory)
    return Graph.of(directories[0], directories[1], edges), timeline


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


class _Growing:
    """An array of unknown final length. Resizing remaps pages rather than copying them."""

    def __init__(self, dtype: type) -> None:
        self._array: np.ndarray = np.empty(0, dtype)
        self._length = 0

    def extend(self, more: np.ndarray) -> None:
        stop = self._length + len(more)
        if stop > len(self._array):
            self._array.resize(stop + stop // 8, refcheck=False)
        self._array[self._length : stop] = more
        self._length = stop

    def finish(self) -> np.ndarray:
        self._array.resize(self._length, refcheck=False)
        return self._array
