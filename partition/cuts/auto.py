from dataclasses import dataclass

from grabi.partition.cuts.grabi import GraBi


@dataclass
class Auto(GraBi):
    """The `grabi` cut, in one layer."""

    name = "auto"
    layered = False
