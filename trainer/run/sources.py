"""Where a job gets its data: read → split → cut, afresh or from what an earlier job left."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from grabi.base.notices import quietly
from grabi.comm import Group
from grabi.config.cuts import Auto
from grabi.config.data import SIDE_TABLE_KEYS, Data, FeatureTables, Splitting
from grabi.config.jobs import Train
from grabi.data.dataset import Dataset, source_of, split_log
from grabi.data.features import Features
from grabi.data.ingest import Log, read_log
from grabi.data.readers import Input
from grabi.trainer.algorithms.workloads import workload
from grabi.trainer.grid import Grid
from grabi.trainer.run import layout as layouts
from grabi.trainer.run import prepared as steps
from grabi.trainer.run.prepared import Prepared
from grabi.trainer.run.priors import read_features
from grabi.trainer.run.run import Run

T = TypeVar("T")

_MOST_HELD_ROWS = 1 << 24  # on a rank. A larger log is read again rather than held twice


@dataclass(frozen=True)
class Source:
    """Takes every step afresh, and keeps nothing. `edges` and `test` stand in for a job's paths."""

    world: Group
    edges: Input | None = None
    test: Input | None = None

    def prepare(self, job: Train, run: Run) -> Prepared:
        if not job.data.shards:
            layouts.layer_counts(job, self.world.size)  # refuses a bad layout before any work
        with run.clock("read"):
            features = self.features(job)
        return self.cut(job, run).with_features(features)

    def features(self, job: Train) -> dict[str, Features]:
        return read_features(job.data, self.world)

    def read(self, job: Train) -> Log:
        stay = layouts.staying_side(job)
        return read_log(source_of(job.data, self.edges), job.data, self.world, stay)

    def split(self, job: Train, run: Run) -> Dataset:
        with run.clock("read"):
            return split_log(partial(self.read, job), job.data, job.seed, self.test)

    def cut(self, job: Train, run: Run) -> Prepared:
        if job.data.shards:
            return steps.load_stored(job.data.shards, job, run)
        return steps.cut(self.split(job, run), job, run)

    def grid(self, prepared: Prepared, dim: int) -> Grid:
        return prepared.build_grid(dim)

    def holding_rows(self) -> "Source":
        return HeldRows(self.world, self.edges, self.test)


@dataclass(frozen=True)
class HeldRows(Source):
    """Holds the rows and the features for a second job, such as a refit, if its keys allow."""

    _last: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    def features(self, job: Train) -> dict[str, Features]:
        keys = (getattr(job.data, name) for name in (*FeatureTables.names(), *SIDE_TABLE_KEYS))
        key = [str(one) if _is_plain(one) else id(one) for one in keys]
        return self._cached("features", key, partial(super().features, job))

    def split(self, job: Train, run: Run) -> Dataset:
        known = "read" in self._last and self._last["read"][0] == read_key(job)
        with quietly() if known else contextlib.nullcontext():
            return super().split(job, run)

    def read(self, job: Train) -> Log:
        key, held = read_key(job), self._last.get("read")
        if held and job.data.requires_times and held[1].graph.edges.times is None:
            del self._last["read"]
        log = self._cached("read", key, partial(super().read, job))
        if log.graph.total_edges <= _MOST_HELD_ROWS * self.world.size:
            return log.copy()
        del self._last["read"]
        return log

    def holding_rows(self) -> Source:
        return self

    def _cached(self, step: str, key: Any, compute: Callable[[], T]) -> T:
        if step not in self._last or self._last[step][0] != key:
            self._last.pop(step, None)  # first, so that memory never holds two
            self._last[step] = key, compute()
        return self._last[step][1]


@dataclass(frozen=True)
class CachedSource(HeldRows):
    """For sweeps and `tune`: each step's last result serves the next job, if its keys allow."""

    def split(self, job: Train, run: Run) -> Dataset:
        return self._cached("split", _split_key(job), partial(super().split, job, run))

    def cut(self, job: Train, run: Run) -> Prepared:
        earlier = self._last.get("cut", (None, None))[1]
        found = self._cached("cut", self._cut_key(job), partial(super().cut, job, run))
        if found is not earlier:
            return found
        if job.data.shards:  # its layers suited the last job's keys, and may not suit these
            layouts.stored_layer_count(job, found.layout["shards"], self.world.size)
        return steps.reprice(found.dataset, found.shard, found.layout, job, run)

    def grid(self, prepared: Prepared, dim: int) -> Grid:
        kernels, graph = prepared.kernels, prepared.shard.graph
        key = (
            graph,
            prepared.layout["whole"],
            prepared.half_wire,
            kernels.name,
            kernels.device,
            kernels.dtype,
        )
        return self._cached("grid", key, partial(super().grid, prepared, dim)).with_dim(dim)

    def rows_only(self) -> Source:
        """A source that goes on with the rows and the features.

        This one frees all that it holds.
        """
        kept: dict[str, Any] = {
            step: self._last[step] for step in ("read", "features") if step in self._last
        }
        self._last.clear()
        return HeldRows(self.world, self.edges, self.test, kept)

    def _cut_key(self, job: Train) -> Any:
        ranks, cut = self.world.size, job.partition
        layers = job.layers if job.data.shards else layouts.layer_counts(job, ranks)
        if not isinstance(cut, Auto) or ranks == 1 or job.data.shards:
            return _split_key(job), cut, layers
        work = (
            workload(job.algo, 1 << 20, 1 << 20),
            job.ranker,
            cut.epochs or job.algo.epochs,
            job.whole,
        )
        machine = job.network, job.memory_gb, job.dtype, job.device
        return _split_key(job), cut, layers, work, machine


def _is_plain(value: Any) -> bool:
    """Whether a key's value is text, a number or a list of names, and not a table."""
    cells = value if isinstance(value, list) else [value]
    return all(isinstance(cell, str | int | None) for cell in cells)


def read_key(job: Train) -> Any:
    rows = _without(job.data, FeatureTables, Splitting).replace(half_life=None, keep_times=False)
    return rows, layouts.staying_side(job)


def _split_key(job: Train) -> Any:
    return _without(job.data, FeatureTables), job.seed, layouts.staying_side(job)


def _without(data: Data, *groups: type[FeatureTables | Splitting]) -> Data:
    """The keys, with those of some groups at their defaults."""
    return data.replace(**{k: v for group in groups for k, v in group().values().items()})
