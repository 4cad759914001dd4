"""Terms added to the dot product in an item's score. Each has its own module."""

from grabi.models.trained import TrainedModel
from grabi.serving.terms.base import Term
from grabi.serving.terms.links import LinkVotes
from grabi.serving.terms.repeats import Repeats


def terms_of(model: TrainedModel) -> list[Term]:
    """The terms of a model's lists for users."""
    return [term for kind in (LinkVotes, Repeats) if (term := kind.of(model))]
