"""What the options of all algorithms have in common, and the register of algorithms."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from grabi.base.errors import require
from grabi.config.facts import Facts
from grabi.config.options import Options, option
from grabi.config.search import Factor, Size

MAX_DIM = 2048
_MOST_EPOCHS = 16  # times the default, in a search

Kind = TypeVar("Kind", bound="type[Algorithm]")
ALGORITHMS: dict[str, "type[Algorithm]"] = {}


def register(kind: Kind) -> Kind:
    """Make an algorithm known under its name, to commands, to `fit` and to `load`."""
    ALGORITHMS[kind.name] = kind
    return kind


def dim_option(default: int) -> Any:
    doc = "D, the length of each vector"
    return option(default, doc, least=1, most=MAX_DIM, search=Size(MAX_DIM, (4, 2)))


def epochs_option(default: int, doc: str = "the number of passes over the edges") -> Any:
    return option(default, doc, least=1, search=Size(_MOST_EPOCHS * default))


def reg_option(default: float, search: Factor | None) -> Any:
    return option(default, "the penalty on a vector's squared length", least=0, search=search)


def cg_steps_option(default: int = 3) -> Any:
    return option(
        default, "the conjugate-gradient steps that each vector takes in an epoch", least=1
    )


def feature_reg_option(default: float) -> Any:
    return option(default, "the penalty of the regression from features to vectors", least=1e-3)


@dataclass(frozen=True, kw_only=True)
class Algorithm(Options):
    """The options of one algorithm. A subclass's docstring is its line in `--help`."""

    prefix = "algo."
    name: ClassVar[str]
    #: The import paths of its `Solver` and of its models' family. They are text, so that checking
    #: keys imports neither, and opening a model imports no torch.
    solver: ClassVar[str]
    family: ClassVar[str] = "grabi.models.families.base:Factorization"
    #: Algorithms with one name here can start from each other's models.
    vector_space: ClassVar[str | None] = None
    #: Whether it cannot converge with `network.wire=bfloat16`.
    needs_full_precision: ClassVar[bool] = False
    #: Whether `links=true` can join its lists.
    takes_links: ClassVar[bool] = False
    #: Whether its models can learn new rows by solving for single vectors.
    takes_updates: ClassVar[bool] = False

    dim: int = dim_option(32)
    epochs: int = epochs_option(1)

    # The values of these options in an algorithm that does not offer them.
    bias_reg = 0.0
    repeats = 0.0

    @staticmethod
    def from_record(record: dict[str, Any]) -> "Algorithm":
        """The reverse of `record`."""
        options = dict(record)
        return ALGORITHMS[options.pop("name")](**options)

    def record(self) -> dict[str, Any]:
        """Its name and options, as summaries and checkpoints hold them."""
        return {"name": self.name, **self.values()}

    @property
    def predicts_ratings(self) -> bool:
        """Whether it fits the observed values alone.

        Otherwise a blank cell is a lack of interest.
        """
        return False

    @property
    def takes_features(self) -> bool:
        return "feature_reg" in self.names()

    @property
    def needs_times(self) -> bool:
        return False

    def for_the_future(self) -> "Algorithm":
        """The algorithm to train, when it is tested on later rows."""
        return self

    def value_of(self, name: str) -> Any:
        """An option's value, or its default if that depends on other options."""
        return getattr(self, name)

    def penalty(self, degrees: Any) -> Any:
        """What a vector pays for each unit of its squared length, given its number of edges."""
        return 0 * degrees

    def most_dim(self, users: int, items: int) -> int:
        """The largest D that it can fit to so many users and items."""
        return MAX_DIM

    def for_data(self, facts: Facts) -> "Algorithm":
        """The algorithm to train on a graph with these facts."""
        return self

    def advice(self, facts: Facts) -> str | None:
        """What else a user might choose for such data."""
        return None

    def following(self, earlier: "Algorithm") -> "Algorithm":
        """The algorithm to train, when it starts from a model that `earlier` made."""
        return self

    def ranker_for(self, resolved: "Algorithm") -> "Algorithm | None":
        """What `ranker=auto` stands for.

        A named algorithm gets no second set of vectors unasked.
        """
        return None

    def beside(self, predictor: "Algorithm", facts: Facts) -> "Algorithm | None":
        """As the key `ranker`: what makes the lists of a model that predicts ratings."""
        require(
            predictor.predicts_ratings,
            f"ranker cannot act beside algo={predictor.name}, which makes the lists itself.",
        )
        return self

    def candidates(self, for_errors: bool, facts: Facts | None) -> list["Algorithm"]:
        """Where `tune` starts, if it is to lower an error or else to improve the lists."""
        require(
            self.predicts_ratings or not for_errors,
            f"This tune.metric needs a model of ratings, and {self.name} only ranks.",
        )
        return [self]

    def can_start_from(self, earlier: "Algorithm") -> bool:
        return (self.vector_space or self.name) == (earlier.vector_space or earlier.name)

    def require_fit_for(self, facts: Facts) -> None:
        """Refuse a graph that it cannot learn from."""
        require(
            facts.values != "none" or not self.predicts_ratings,
            f"The data has no values, so {self.name} has no ratings to fit. Use algo=ials, or name "
            "the column in data.value.",
        )
