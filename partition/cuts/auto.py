"""Not a rule, but the request that the planner pick one."""

from dataclasses import dataclass

from grabi.config.options import option
from grabi.partition.cuts.base import Cut


@dataclass
class Auto(Cut):
    """The cut and layers with the least predicted time, partitioning included."""

    name = "auto"

    epochs: int | None = option(None, "over which a cut must pay for itself: algo.epochs", least=1)
