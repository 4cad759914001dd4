"""The way in: from each rank's batches to one graph with numbered vertices."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.comm.route import Route
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.directory import Directory, owners_of
from grabi.data.edges import SIDES, STORED, Edges
from grabi.data.graph import Graph, Vertices
from grabi.data.hashing import keys_of
from grabi.data.lookalikes import blank_words, unified
from grabi.data.readers import Input, Source, open_source
from grabi.data.readers.cells import Blanks
from grabi.data.readers.time_formats import TimeFormat
from grabi.data.slabs import Slabs
from grabi.data.sorting import sorted_edges
from grabi.data.timeline import Timeline
from grabi.data.values import resolved, sampled_values
from grabi.data.vocabulary import Vocabulary
from grabi.native import arrays, threads

T = TypeVar("T")

_TYPES = {"user": np.int32, "item": np.int32, "tick": np.float32, **STORED}


@dataclass(frozen=True)
class Reading:
    """What was found while a log was read."""

    #: The keys that it was read by, with what its rows have shown filled in.
    data: Data
    name: str
    rows: int
    skipped: int
    has_values: bool
    timeline: Timeline
    times: TimeFormat
    #: The kinds of event in `data.target` that occur.
    kinds: frozenset[str]
    is_symmetric: bool
    is_dynamic: bool

    @property
    def lacks_time_unit(self) -> bool:
        """Whether the times are numbers of no known unit, which were taken for seconds."""
        return self.times.has_numbers and not self.data.time_unit


class Log(NamedTuple):
    """The rows of a source, as they were read. A pair may have several."""

    graph: Graph
    reading: Reading

    def copy(self) -> "Log":
        """A log whose rows can be merged and split without changing this one."""
        graph = self.graph
        columns = {name: getattr(graph.edges, name).copy() for name in graph.edges.others}
        edges = Edges.in_runs(graph.starts("users"), columns)
        return Log(Graph(graph.users, graph.items, edges), self.reading)


def read_log(source: Input, data: Data, world: Group, stay: str | None = None) -> Log:
    """Read a log's rows, and tell the user what was found. All ranks must call it.

    Rows go to their users' owners, unless `stay` names a side to leave where it was read.
    """

    def read(data: Data, blanks: Blanks | None = None) -> tuple[Source, Graph, Timeline]:
        opened, batches = open_batches(source, data, world, blanks)
        arrivals = filter(None, batches) if stay else at_owners(batches, world)
        extras = opened.batch_columns(data)
        extras += ["tick"] if "time" in extras else []
        return opened, *number(arrivals, extras, opened.id_types, world, bool(stay), unify=True)

    data, (opened, graph, timeline) = with_optional_times(read, data, world)
    # Only all the ids together show that `NULL` is a blank. Its rows are then found as bad ones.
    blanks = {side.removesuffix("s"): blank_words(graph.side(side).directory) for side in SIDES}
    if any(blanks.values()):
        del graph
        opened, graph, timeline = read(data, blanks)
    if stay and graph.favourite(stay) == "items":
        graph = graph.flipped().gather_users().flipped()
    else:  # without `stay`, only the users whose ids were respelled have to move
        graph = graph.gather_users()

    has_values = "value" in opened.extras and not opened.is_dynamic
    if has_values and graph.total_edges:
        name = next(filter(None, world.all_gather(opened.value_name)), "")
        data = resolved(data, name, sampled_values(graph))
        if _has_odd_ratings(graph, data):  # now that the scale is known, the reader can name them
            return read_log(source, data, world, stay)

    found = {"date_order": opened.times.order, "time_unit": opened.times.unit}
    data = data.resolving(**{key: value for key, value in found.items() if value})
    rows, skipped = account_for(opened, world)
    require(graph.total_edges, f"{opened.name} holds no edges.")
    kinds = frozenset(
        kind for some in world.all_gather(sorted(opened.target_kinds)) for kind in some
    )
    shape = opened.is_symmetric, opened.is_dynamic
    return Log(
        graph,
        Reading(
            data, opened.name, rows, skipped, has_values, timeline, opened.times, kinds, *shape
        ),
    )


def with_optional_times(read: Callable[[Data], T], data: Data, world: Group) -> tuple[Data, T]:
    """Call `read`, and return its keys and its result. All ranks must call it.

    Times that nothing depends on are left out if they cannot be read.
    """
    try:
        return data, read(data)
    except GrabiError as error:
        if type(error) is not GrabiError or not data.only_keeps_times:
            raise
        reason = str(error)
    data = data.resolving(keep_times=False)
    result = read(data)
    notify(world, f"Going on without the times. {reason}", warning=True)
    return data, result


def _has_odd_ratings(graph: Graph, data: Data) -> bool:
    assert graph.edges.values is not None
    limits, ends = data.rating_limits, graph.group.extremes(graph.edges.values)
    return bool(limits and ends and (ends[0] < limits[0] or ends[1] > limits[1]))


def open_batches(
    source: Input, data: Data, world: Group, blanks: Blanks | None = None
) -> tuple[Source, Iterator[pa.Table | None]]:
    """Open a source, and start to read it in step with the other ranks.

    A layout that is inherited from a model is tried on the first rows. If it does not fit them,
    the layout is detected.
    """
    try:
        opened = open_source(source, data, world)
        for reader, _, _ in opened.shares:
            reader.blanks = blanks or {}
        batches = in_step(opened.batches(), world)
        return opened, itertools.chain(list(itertools.islice(batches, 1)), batches)
    except GrabiError as error:
        if type(error) is not GrabiError or data.without_inherited_layout() == data:
            raise
    return open_batches(source, data.without_inherited_layout(), world, blanks)


def at_owners(batches: Iterable[pa.Table | None], world: Group) -> Iterator[pa.Table]:
    """Send rows to their users' owners as they are read, so that one big file fills no rank."""
    return (arrived for batch in batches for arrived in _to_owners(batch, world))


def account_for(opened: Source, world: Group) -> tuple[int, int]:
    """Tell the user what a source held. Returns its numbers of rows and of skipped rows."""
    accepted, skipped = world.all_sum(opened.accepted), world.all_sum(opened.skipped)
    rows = accepted + skipped
    require(
        opened.declared_rows in (None, rows),
        f"{opened.name} has {rows} rows, but says it has {opened.declared_rows}.",
    )
    unit = f" Times are in {opened.times.unit}." if opened.times.unit not in (None, "s") else ""
    notify(world, f"Read {opened.description}. {rows:,} rows.{unit}")
    for warning in dict.fromkeys(one for some in world.all_gather(opened.warnings) for one in some):
        notify(world, warning, warning=True)
    if skipped:
        notify(world, f"Skipped {skipped:,} bad rows.", warning=True)
    return rows, skipped


def in_step(batches: Iterator[pa.Table], world: Group) -> Iterator[pa.Table | None]:
    """Yield a batch, or None, until all ranks have run out. A bad row stops them all."""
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
    unify: bool = False,
) -> tuple[Graph, Timeline]:
    """Number the ids in each rank's `batches`, and sort them into a graph on that rank.

    With `unify`, the spellings of one id become one vertex.
    """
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
    if "ticks" in slabs:
        ends = [end for some in slabs["times"] if len(some) for end in (some.min(), some.max())]
        timeline = Timeline.spanning(np.array(ends), world)
        slabs["times"] = [*map(timeline.steps, slabs["times"], slabs.pop("ticks"))]
    if origins:
        slabs["origins"] = _origins([*map(len, slabs["users"])], world)
    users, items = (
        _numbered(vocabularies[role], slabs[f"{role}s"], id_type, world, role if unify else None)
        for role, id_type in zip(vocabularies, id_types, strict=True)
    )
    edges = [
        Edges(**{name: some.pop(0) for name, some in slabs.items()})
        for _ in range(len(slabs["users"]))
    ]
    return Graph(users, items, sorted_edges(edges, len(users), len(items))), timeline


def _numbered(
    vocabulary: Vocabulary, slabs: list[np.ndarray], id_type: str, world: Group, role: str | None
) -> Vertices:
    """The vertices that this rank has met. Their codes in `slabs` become rows among them.

    If the ids' `role` is given, their spellings are unified.
    """
    directory, numbers = Directory.of(world, vocabulary.ids(), id_type)
    if role and (fewer := unified(directory, role, id_type)):
        directory, numbers = fewer[0], directory.fetch(fewer[1], numbers)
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
    if batch is None:
        return Route(world, np.empty(0, np.int32)).send_table(
            pa.table({"user": pa.array([], "int8")})
        )
    if world.size == 1:
        return [batch]
    text, places = ids.encoded(batch["user"])
    owners = owners_of(keys_of(text), world.size)
    return Route(world, owners if places is None else owners[places]).send_table(batch)
