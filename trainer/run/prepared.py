"""The step from a split log to this rank's shard. All ranks must call each function."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from grabi.base.errors import require
from grabi.config.jobs import Train
from grabi.data.dataset import Dataset
from grabi.data.features import Features
from grabi.data.hashing import salt
from grabi.kernels.api import Backend
from grabi.launch.devices import free_bytes
from grabi.partition.shard import Shard
from grabi.partition.store import load_shards
from grabi.storage.files import Location
from grabi.storage.folder import FolderReader, read_whole
from grabi.storage.manifest import SHARDS
from grabi.trainer.grid import Grid, build_grid
from grabi.trainer.run import layout as layouts
from grabi.trainer.run.priors import Encoded
from grabi.trainer.run.run import Run


@dataclass(frozen=True)
class Prepared:
    """Data that has been read and cut. Any number of models can be fitted to it."""

    dataset: Dataset
    shard: Shard
    #: The `layout` of summary.json.
    layout: dict[str, Any]
    kernels: Backend
    half_wire: bool
    features: dict[str, Encoded] = field(default_factory=dict)

    def with_features(self, tables: dict[str, Features]) -> "Prepared":
        graph = self.shard.graph
        kind = np.float64 if self.kernels.dtype == torch.float64 else np.float32
        encoded = {
            side: Encoded.of(table, graph.side(side).directory, side, self.dataset, kind)
            for side, table in tables.items()
        }
        return replace(self, features=encoded)

    def digests(self) -> dict[str, int]:
        """Hash all data that decides the model. Each hash has a name that a message can use."""
        world = self.shard.graph.group
        edges = {f"the {name} edges": digest for name, digest in self.dataset.digests().items()}
        return edges | {f"the {n}' features": one.digest(world) for n, one in self.features.items()}

    def build_grid(self, dim: int) -> Grid:
        return build_grid(self.shard, dim, self.kernels, self.layout["whole"], self.half_wire)


def cut(dataset: Dataset, job: Train, run: Run) -> Prepared:
    """Plan a layout, and send each training edge to its shard."""
    with run.clock("partition"):
        kernels = run.devices.for_job(job).for_training(dataset.facts)
        plan = layouts.make_plan(dataset, job, run.world.size, _gpu_bytes(kernels))
        assert plan.placement
        layout = plan.layout(plan.placement) | layouts.link_bytes(dataset, job, run.world.size)
        rest = dataset.held_out, dataset.facts, dataset.data, dataset.dropped
        del dataset  # so that the edges are freed as soon as they have been sent
        shard = Shard.deliver(plan.placement, plan.layers)
    dataset = Dataset(shard.distinct_edges(), *rest)
    return Prepared(dataset, shard, layout, kernels, job.network.wire != "full")


def load_stored(path: str, job: Train, run: Run) -> Prepared:
    """Read the shards that `grabi partition` wrote."""

    def load(folder: FolderReader) -> tuple[Dataset, Shard, dict[str, Any]]:
        shards = folder.manifest["layout"]["shards"]
        return load_shards(folder, layouts.stored_layer_count(job, shards, run.world.size))

    with run.clock("read"):
        dataset, shard, layout = read_whole(Location.of(path), SHARDS, run.world, load)
    return reprice(dataset, shard, layout, job, run)


def reprice(
    dataset: Dataset, shard: Shard, layout: dict[str, Any], job: Train, run: Run
) -> Prepared:
    """Estimate the cost of an existing cut for this job.

    Any job can reuse it, but its estimated cost and the threshold `whole` depend on the job.
    """
    with run.clock("partition"):
        kernels = run.devices.for_job(job).for_training(dataset.facts)
        plan = layouts.stored_plan(dataset, shard, job, layout, _gpu_bytes(kernels))
        assert plan.placement
        links = layouts.link_bytes(dataset, job, run.world.size)
        layout = layout | plan.layout(plan.placement) | links
        return Prepared(dataset, shard, layout, kernels, job.network.wire != "full")


def with_validation(prepared: Prepared, seed: int) -> Prepared:
    """Hold out a tenth of the edges, if there are no validation edges, as in stored shards."""
    dataset, shard, draw = prepared.dataset, prepared.shard, salt(seed, "validation")
    if "validation" in dataset.held_out:
        return prepared
    validation = dataset.train.only(dataset.train.draw(draw) < 0.1).send_to_owners()
    require(
        0 < validation.total_edges < dataset.train.total_edges,
        "There are too few edges to hold some out for validation.",
    )
    shard = shard.only(shard.graph.draw(draw) >= 0.1)
    train = shard.distinct_edges()
    sizes = {"users": len(train.users.directory), "items": len(train.items.directory)}
    facts = replace(dataset.facts, edges=train.total_edges, **sizes)  # type: ignore[arg-type]
    smaller = replace(
        prepared,
        dataset=replace(dataset, train=train, held_out={"validation": validation}, facts=facts),
        shard=shard,
    )
    return smaller.with_features({side: one.features for side, one in prepared.features.items()})


def _gpu_bytes(kernels: Backend) -> int | None:
    return free_bytes(kernels.device) if kernels.device.type == "cuda" else None
