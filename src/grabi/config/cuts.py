"""Each cut's options. U is the side that a cut keeps together, V the other, and h a hash."""

from dataclasses import dataclass
from typing import ClassVar

from grabi.config.options import Options, option

MAX_SHARDS = 1 << 14  # shard numbers are int16


@dataclass(frozen=True, kw_only=True)
class Cut(Options):
    """A rule that maps each edge to a shard. Its fields are the keys under `partition.`."""

    prefix = "partition."
    name: ClassVar[str]
    #: Whether `layers=auto` means the gcd rule, rather than one layer.
    layered: ClassVar[bool] = False
    #: Whether edges should be left on the ranks that read them, for the cut to see.
    stays: ClassVar[bool] = False
    #: For the planner, per edge: rough time, and rank 0's memory if it needs all edges.
    nanoseconds: ClassVar[float] = 10
    gathered_bytes: ClassVar[int] = 0

    favourite: str = option(
        "auto",
        "the side to keep together; `auto` is the one with more vertices",
        choices=("auto", "users", "items"),
    )


@dataclass(frozen=True, kw_only=True)
class Auto(Cut):
    """The cut and layers with the least predicted time, partitioning included."""

    name = "auto"

    epochs: int | None = option(
        None, "the epochs in which a cut must win back its own time; else algo.epochs", least=1
    )


@dataclass(frozen=True, kw_only=True)
class BiCut(Cut):
    """Each u goes to h(u) with all its edges, so only V has mirrors."""

    name = "bicut"


@dataclass(frozen=True, kw_only=True)
class ThreeD(BiCut):
    """BiCut, repeated in every layer."""

    name = "3d"
    layered = True


@dataclass(frozen=True, kw_only=True)
class Random(Cut):
    """An edge goes to a hash of its pair."""

    name = "random"


@dataclass(frozen=True, kw_only=True)
class Grid(Cut):
    """A vertex may use the row and column of its hash. An edge goes where two such lines cross."""

    name = "grid"


@dataclass(frozen=True, kw_only=True)
class Hybrid(Cut):
    """An edge goes to h(u), unless u is a hub: then to h(v)."""

    name = "hybrid"

    threshold: int = option(100, "the degree above which a u is a hub", least=0)


@dataclass(frozen=True, kw_only=True)
class Oblivious(Cut):
    """Edge by edge, to the shard that holds the most of its ends and the least load."""

    name = "oblivious"

    imbalance: float = option(
        0.05, "how far a shard may exceed the mean number of edges, as a share", least=0
    )


@dataclass(frozen=True, kw_only=True)
class Aweto(Cut):
    """A u goes to the shard that most of its neighbours hash to, less √load."""

    name = "aweto"


@dataclass(frozen=True, kw_only=True)
class BiFennel(Cut):
    """u by u, to the shard with replicas of the most neighbours, less √(load + degree)."""

    name = "bifennel"
    nanoseconds = 60


@dataclass(frozen=True, kw_only=True)
class Affinity(Cut):
    """A u stays, with all its edges, where most of them were read.

    The input is taken as P equal runs of each rank's share, so one process can plan for many.
    """

    name = "affinity"
    stays = True

    table: str | None = option(
        None, "a file of (id, shard) rows, which overrules where u was read", literal=True
    )


@dataclass(frozen=True, kw_only=True)
class GraBi(Cut):
    """Each u is split into chunks of bounded size, which go to one shard after another."""

    name = "grabi"
    layered = True

    alpha: float = option(
        2.0, "the most edges in a chunk, as a multiple of U's mean degree", least=0.01
    )


@dataclass(frozen=True, kw_only=True)
class Refine(Cut):
    """It needs the whole graph, so rank 0 gathers the pairs and sends back their shards."""

    name = "refine"
    nanoseconds = 250
    gathered_bytes = 100

    imbalance: float = option(
        0.03, "how far a shard may exceed the mean number of edges, as a share", least=0
    )


CUTS: dict[str, type[Cut]] = {
    kind.name: kind
    for kind in (
        Affinity,
        Auto,
        Aweto,
        BiCut,
        ThreeD,
        BiFennel,
        GraBi,
        Grid,
        Hybrid,
        Oblivious,
        Random,
        Refine,
    )
}
