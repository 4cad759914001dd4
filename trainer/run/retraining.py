"""Train a model further on the edges that it stores. All ranks must call each function."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from grabi.base.notices import notify
from grabi.config.algorithms import Auto
from grabi.config.data import Data, FeatureTables
from grabi.config.facts import Facts
from grabi.config.jobs import Train, Update
from grabi.data.dataset import Dataset
from grabi.data.edges import SIDES
from grabi.data.profile import profile
from grabi.models.trained import TrainedModel
from grabi.trainer.run.fit import OnEpoch
from grabi.trainer.run.pipeline import train_in
from grabi.trainer.run.run import Run
from grabi.trainer.run.sources import Source


@dataclass(frozen=True, kw_only=True)
class StoredEdges(Source):
    """A model's own edges stand in for a log."""

    model: TrainedModel

    def split(self, job: Train, run: Run) -> Dataset:
        graph, data = self.model.seen.graph, self.model.recipe.reading()
        graph = graph.only(np.ones(len(graph.edges), bool))  # without ids that have only features
        known = Facts.from_record({name: self.model.fact(name) for name in Facts.names()})
        untested: dict[str, Any] = dict.fromkeys(
            ("test_edges", "validation_edges", "test_chosen", "split")
        )
        facts = replace(known, **profile(graph, data) | untested, test_given=False)
        return Dataset(graph, {}, facts, data)


def retrained(
    model: TrainedModel, job: Update, run: Run, on_epoch: OnEpoch | None = None
) -> TrainedModel:
    """Run `job.epochs` epochs from the model's vectors. A run with a folder saves the result."""
    keys = {name: value for name, value in job.given_values().items() if name in Train.names()}
    tables = {n: v for n, v in job.data.given_values().items() if n in FeatureTables.names()}
    keys |= {"algo": Auto(epochs=job.epochs), "data": Data(holdout=0, **tables), "init": model}
    source, more = (
        StoredEdges(model.world, model=model),
        {"updates": model.summary.get("updates", [])},
    )
    inherited = {
        name: model.recipe.keys[name] for name in ("seed", "dtype") if name in model.recipe.keys
    }
    trained = train_in(run, Train(**inherited | keys), source, on_epoch, more)
    for side in SIDES:
        if (lost := len(model.side(side).directory) - len(trained.side(side).directory)) > 0:
            said = f"{lost:,} {side} without edges are not in the table of features, and are gone."
            notify(model.world, f"{said} Add them again by add_{side}.", warning=True)
    return trained
