"""Terms added to the dot product in an item's score. Each has its own module."""

from typing import Protocol

from grabi.models.trained import TrainedModel
from grabi.models.user_edges import UserEdges
from grabi.serving.catalogue import Queries
from grabi.serving.terms.repeats import Repeats


class Term(Protocol):
    def added_to(self, queries: Queries, history: UserEdges) -> Queries:
        """The queries of these users, with this term. All ranks must call it."""


def terms_of(model: TrainedModel, keep_seen: bool) -> list[Term]:
    """The terms that act in a model's lists for users."""
    return [term for term in (Repeats.of(model, keep_seen),) if term]
