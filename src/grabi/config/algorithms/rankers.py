"""The choices of the key `ranker`: a second set of vectors, which makes a model's lists."""

from dataclasses import dataclass

from grabi.config.algorithms.base import Algorithm
from grabi.config.algorithms.ranking import IALS, Softmax
from grabi.config.facts import Facts
from grabi.config.options import Options


@dataclass(frozen=True, kw_only=True)
class NoRanker(Options):
    """The vectors of `algo` make the lists."""

    name = "none"

    def beside(self, predictor: Algorithm, facts: Facts) -> Algorithm | None:
        return None


@dataclass(frozen=True, kw_only=True)
class AutoRanker(NoRanker):
    """`ials` if `algo=auto` has found ratings, and otherwise none."""

    name = "auto"


RANKERS: dict[str, type[Algorithm | NoRanker]] = {
    kind.name: kind for kind in (AutoRanker, NoRanker, IALS, Softmax)
}
