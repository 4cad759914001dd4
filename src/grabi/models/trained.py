"""A trained model: its vectors, the edges that it has seen, and how it was made."""

from dataclasses import dataclass, field, replace
from typing import Any

from grabi.base.once import once
from grabi.comm import Group
from grabi.comm.route import all_to_all_tables
from grabi.config.algorithms import Algorithm
from grabi.config.recipe import Recipe
from grabi.data.edges import SIDES
from grabi.data.features import Features
from grabi.data.stored import EdgeRows, known_edges
from grabi.models.embedding import Embedding
from grabi.models.families import Family
from grabi.models.links.table import LinkTable
from grabi.models.seen import Seen


@dataclass(frozen=True, eq=False, repr=False)
class TrainedModel:
    """Inside a job each rank holds its share of the rows, and all ranks must call each method."""

    family: Family
    seen: Seen
    #: What summary.json holds about the run that trained it.
    summary: dict[str, Any] = field(default_factory=dict)
    recipe: Recipe = field(default_factory=Recipe)
    links: LinkTable | None = None

    def __repr__(self) -> str:
        users, items = len(self.users.directory), len(self.items.directory)
        return f"Model({self.algo}, {users:,} users, {items:,} items)"

    @property
    def algo(self) -> Algorithm:
        return self.family.predictor.algo

    @property
    def users(self) -> Embedding:
        return self.family.predictor.users

    @property
    def items(self) -> Embedding:
        return self.family.predictor.items

    @once
    def world(self) -> Group:
        return self.users.directory.group

    def side(self, name: str) -> Embedding:
        return self.family.predictor.side(name)

    def fact(self, name: str) -> Any:
        """One of the `Facts` of its training data, or None if its summary lacks that."""
        latest = self.summary.get("changed") or self.summary.get("refit", self.summary)
        return latest.get("data", {}).get(name)

    def with_facts(self, **facts: Any) -> "TrainedModel":
        """Record what `update` or `forget` has changed.

        The rest of the summary is of the training.
        """
        known = (self.summary.get("changed") or self.summary.get("refit", self.summary)).get("data")
        sizes = {side: len(self.side(side).directory) for side in SIDES}
        data = (known or {}) | sizes | {"edges": self.seen.graph.total_edges} | facts
        return self.with_summary({"changed": {"data": data}})

    def with_summary(self, more: dict[str, Any]) -> "TrainedModel":
        return replace(self, summary=self.summary | more)

    def with_ids(self, side: str, features: Features) -> "TrainedModel":
        """Add those of the ids that it lacks, with the vectors that their features predict."""
        family = self.family.with_ids(side, features)
        larger = family.predictor.side(side).directory
        links = self.links and self.links.within(family.predictor.items.directory)
        return replace(self, family=family, seen=self.seen.within(side, larger), links=links)

    def gathered(self) -> "TrainedModel":
        """All of the model on this rank, so that its methods need no other."""
        if self.world.size == 1:
            return self
        family, graph = self.family.gathered(), self.seen.graph
        rows = all_to_all_tables(self.world, [EdgeRows(graph)(slice(None))] * self.world.size)
        directories = family.predictor.users.directory, family.predictor.items.directory
        seen = self.seen.of_graph(known_edges(rows, *directories, graph.edges.stored))
        links = self.links and self.links.gathered(directories[1])
        return replace(self, family=family, seen=seen, links=links)
