"""From a job to this rank's shard."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from grabi.base.errors import require
from grabi.comm import Group
from grabi.config.algorithms import ALS
from grabi.config.algorithms import Auto as AutoAlgo
from grabi.config.cuts import Auto
from grabi.config.jobs import Train
from grabi.data.dataset import Dataset, read_rows, source_of, split_log
from grabi.data.edges import SIDES
from grabi.data.features import Features
from grabi.data.hashing import salt
from grabi.data.ingest import Log
from grabi.data.readers import Input
from grabi.kernels.api import Backend
from grabi.partition.shard import Shard
from grabi.partition.store import load_shards
from grabi.storage.files import Location
from grabi.storage.folder import FolderReader, read_whole
from grabi.storage.manifest import SHARDS
from grabi.trainer.algorithms.workloads import workload
from grabi.trainer.grid import Grid, build_grid
from grabi.trainer.run import layout as layouts
from grabi.trainer.run.costs import Stopwatch
from grabi.trainer.run.devices import Devices, free_bytes
from grabi.trainer.run.priors import Encoded, read_features


@dataclass
class Prepared:
    """Data that has been read and cut. Any number of models can be fitted to it."""

    dataset: Dataset
    shard: Shard
    layout: dict[str, Any]
    kernels: Backend
    half_wire: bool
    #: The last grid that was built, under what it depends on.
    grids: dict[Any, Grid] = field(default_factory=dict)

    features: dict[str, Features] = field(default_factory=dict)

    @cached_property
    def encoded(self) -> dict[str, Encoded]:
        graph = self.shard.graph
        return {n: Encoded.of(one, graph.side(n).directory, n) for n, one in self.features.items()}

    def digests(self) -> dict[str, int]:
        """Of all the data that steers training, by a name for people."""
        world = self.shard.graph.group
        edges = {f"the {name} edges": digest for name, digest in self.dataset.digests().items()}
        return edges | {f"the {n}' features": one.digest(world) for n, one in self.encoded.items()}

    def grid(self, dim: int) -> Grid:
        kernels, whole_degree = self.kernels, self.layout["whole"]
        key = kernels.name, kernels.device, kernels.dtype, whole_degree, self.half_wire
        if key not in self.grids:
            self.grids.clear()
            self.grids[key] = build_grid(self.shard, dim, kernels, whole_degree, self.half_wire)
        return self.grids[key].with_dim(dim)

    def without_validation(self, seed: int) -> "Prepared":
        """The same cut, with the marked edges held out. Stored shards have no marks."""
        dataset, shard = self.dataset, self.shard
        if "validation" in dataset.held_out:
            return self
        if shard.graph.edges.held is None:
            shard.graph.edges.held = shard.graph.draw(salt(seed, "validation")) < 0.1
        distinct, marks = shard.distinct_edges(), shard.graph.edges.held
        assert distinct.edges.held is not None
        validation = distinct.only(distinct.edges.held).send_to_owners()
        require(
            0 < validation.total_edges < distinct.total_edges,
            "There are too few edges to hold some out for validation.",
        )
        shard = shard.only(~marks)
        train = shard.distinct_edges()
        facts = dataset.facts | {side: len(train.side(side).directory) for side in SIDES}
        smaller = Dataset(train, {"validation": validation}, facts | {"edges": train.total_edges})
        return replace(self, dataset=smaller, shard=shard, grids={})


@dataclass
class Preparer:
    """`edges` and `test` stand in for the job's paths.

    With `remember`, as in a sweep, the last data and cut serve the next job if its keys allow.
    """

    world: Group
    edges: Input | None = None
    test: Input | None = None
    remember: bool = False
    marks_validation: bool = False
    #: Whether to keep the rows, for jobs that weigh and split them in other ways.
    keeps_rows: bool = False
    _log: Log | None = field(default=None, init=False)
    _dataset: tuple[Any, Dataset] | None = field(default=None, init=False)
    _prepared: tuple[Any, Prepared] | None = field(default=None, init=False)

    def read(self, job: Train, clock: Stopwatch) -> Dataset:
        key = self._data_key(job)
        if self._dataset and self._dataset[0] == key:
            return self._dataset[1]
        self._dataset = None
        with clock("read"):
            source = source_of(job.data, self.edges)
            log = self._log or read_rows(source, job.data, self.world, layouts.staying_side(job))
            if self.keeps_rows:
                graph = replace(log.graph, edges=log.graph.edges.map(np.copy))
                self._log, log = log, replace(log, graph=graph)
            dataset = split_log(log, job.data, job.seed, self.test, self.marks_validation)
        self._dataset = (key, dataset) if self.remember else None
        return dataset

    def prepare(self, job: Train, devices: Devices, clock: Stopwatch) -> Prepared:
        key = self._cut_key(job)
        with clock("read"):
            features = read_features(job.data, self.world)
        return replace(self._edges(job, key, devices, clock), features=features)

    def _edges(self, job: Train, key: Any, devices: Devices, clock: Stopwatch) -> Prepared:
        if self._prepared and self._prepared[0] == key:
            prepared = self._prepared[1]
            if job.data.shards:  # its layers suited the last job's keys, not yet this one's
                layouts.stored_layer_count(job, prepared.layout["shards"], self.world.size)
            return self.repriced(prepared, job, devices, clock)
        self._prepared = None
        prepared = (
            self._stored(job, job.data.shards, devices, clock)
            if job.data.shards
            else self._cut(job, devices, clock)
        )
        self._prepared = (key, prepared) if self.remember else None
        return prepared

    def repriced(
        self, prepared: Prepared, job: Train, devices: Devices, clock: Stopwatch
    ) -> Prepared:
        """The same cut, for another job."""
        earlier = prepared.dataset, prepared.shard, prepared.layout
        repriced = self._repriced(*earlier, job, devices, clock)
        return replace(repriced, grids=prepared.grids, features=prepared.features)

    def _data_key(self, job: Train) -> Any:
        return (
            replace(job.data, item_features=None, user_features=None),
            job.seed,
            layouts.staying_side(job),
        )

    def _cut_key(self, job: Train) -> Any:
        """It also checks the keys that concern the layout, before any work."""
        ranks, cut = self.world.size, job.partition
        layers = job.layers if job.data.shards else layouts.layer_counts(job, ranks)
        if not isinstance(cut, Auto) or ranks == 1 or job.data.shards:
            return self._data_key(job), cut, layers
        sized = (
            ALS(dim=job.algo.dim, cg_steps=job.algo.cg_steps or 3)
            if isinstance(job.algo, AutoAlgo)
            else job.algo
        )
        work = job.algo.name, workload(sized, 1 << 20, 1 << 20), cut.epochs or job.algo.epochs
        machine = job.network, job.memory_gb, job.dtype, job.device
        return self._data_key(job), cut, layers, work, job.whole, machine

    def _cut(self, job: Train, devices: Devices, clock: Stopwatch) -> Prepared:
        dataset = self.read(job, clock)
        with clock("partition"):
            kernels = devices.for_training(dataset.facts)
            plan = layouts.make_plan(dataset, job, self.world.size, _gpu_bytes(kernels))
            assert plan.placement
            layout, held_out, facts = plan.layout(plan.placement), dataset.held_out, dataset.facts
            del dataset  # so that the edges are freed as soon as they have been sent
            shard = Shard.deliver(plan.placement, plan.layers)
        return Prepared(
            Dataset(shard.distinct_edges(), held_out, facts),
            shard,
            layout,
            kernels,
            job.network.wire != "full",
        )

    def _stored(self, job: Train, path: str, devices: Devices, clock: Stopwatch) -> Prepared:
        def load(folder: FolderReader) -> tuple[Dataset, Shard, dict[str, Any]]:
            shards = folder.manifest["layout"]["shards"]
            return load_shards(folder, layouts.stored_layer_count(job, shards, self.world.size))

        with clock("read"):
            stored = read_whole(Location.of(path), SHARDS, self.world, load)
        return self._repriced(*stored, job, devices, clock)

    def _repriced(
        self,
        dataset: Dataset,
        shard: Shard,
        layout: dict[str, Any],
        job: Train,
        devices: Devices,
        clock: Stopwatch,
    ) -> Prepared:
        """A cut suits any algorithm, but its cost and its whole vertices depend on the job."""
        with clock("partition"):
            kernels = devices.for_training(dataset.facts)
            plan = layouts.stored_plan(dataset, shard, job, layout, _gpu_bytes(kernels))
            assert plan.placement
            layout = layout | plan.layout(plan.placement)
            return Prepared(dataset, shard, layout, kernels, job.network.wire != "full")


def _gpu_bytes(kernels: Backend) -> int | None:
    return free_bytes(kernels.device) if kernels.device.type == "cuda" else None
