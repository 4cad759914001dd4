"""`algo=auto`, which stands for an algorithm until the data or an earlier model says which."""

from dataclasses import dataclass

from grabi.base.errors import GrabiError, require
from grabi.config.algorithms.base import Algorithm, register
from grabi.config.algorithms.ranking import IALS, Softmax
from grabi.config.algorithms.ratings import ALS, SGD, Bayes
from grabi.config.facts import Facts
from grabi.config.options import option

_LARGE_LOG = 2_000_000  # edges, from which the third conjugate-gradient step is not worth its time


@register
@dataclass(frozen=True, kw_only=True)
class Auto(Algorithm):
    """Makes lists by `ials` and predicts any ratings by `als`, with options that suit the log."""

    name = "auto"
    takes_links = True

    epochs: int | None = option(None, "the number of passes over the edges", least=1)  # type: ignore[assignment]
    reg: float | None = option(None, "the penalty on a vector's squared length", least=0)
    reg_per_edge: float | None = option(
        None, "what each of a vector's edges adds to that penalty", least=0
    )
    cg_steps: int | None = option(
        None, "the conjugate-gradient steps that each vector takes in an epoch", least=1
    )

    @property
    def takes_features(self) -> bool:
        return True

    def for_data(self, facts: Facts) -> Algorithm:
        if facts.values == "ratings":
            steps = 2 if facts.edges >= _LARGE_LOG else ALS.cg_steps
            return self._applied_to(ALS().with_defaults(cg_steps=steps))
        return self._applied_to(IALS.suited_to(facts, self.dim))

    def ranker_for(self, resolved: Algorithm) -> Algorithm | None:
        return IALS() if resolved.predicts_ratings else None

    def advice(self, facts: Facts) -> str | None:
        said = (
            "For closer predictions of ratings, in a longer training, pass algo=bayes ranker=ials."
        )
        return said if facts.values == "ratings" else None

    def following(self, earlier: Algorithm) -> Algorithm:
        """The earlier algorithm and its options, with the usual number of epochs."""
        usual = earlier.values() | {"epochs": type(earlier).epochs}
        return self._applied_to(type(earlier)(**usual))

    def candidates(self, for_errors: bool, facts: Facts | None) -> list[Algorithm]:
        require(
            not (for_errors and facts and facts.values == "none"),
            "This tune.metric needs ratings, and the data has no values.",
        )
        for_lists = [Softmax(), IALS.suited_to(facts, 64) if facts else IALS()]
        algos = [Bayes(), ALS(), SGD()] if for_errors else for_lists
        return [self._applied_to(algo) for algo in algos if self.given <= {*algo.names()}]

    def _applied_to(self, algo: Algorithm) -> Algorithm:
        for name in self.given - {*algo.names()}:
            raise GrabiError(f"algo.{name} is no option of {algo.name}, which auto takes here.")
        return algo.replace(**self.given_values())
