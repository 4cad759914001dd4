"""Split the D columns of a vector among L layers, on a job of N ranks."""

import math
from itertools import pairwise

from grabi.base.errors import require


def gcd_rule(dim: int, ranks: int) -> int:
    """Return GraBi's layer count: gcd(D, N) or, if that is 1, the largest divisor of N up to D."""
    common = math.gcd(dim, ranks)
    return common if common > 1 else possible_layers(dim, ranks)[-1]


def possible_layers(dim: int, ranks: int) -> list[int]:
    return [layers for layers in range(1, min(dim, ranks) + 1) if ranks % layers == 0]


def check_layers(layers: int, dim: int, ranks: int) -> None:
    choices = ", ".join(map(str, possible_layers(dim, ranks)))
    require(
        ranks % layers == 0,
        f"layers={layers} does not divide ranks={ranks}. Choose from {choices}.",
    )
    require(layers <= dim, f"layers={layers} exceeds algo.dim={dim}. Choose from {choices}.")


def column_slices(dim: int, layers: int) -> list[range]:
    """Return each layer's columns. Their widths differ by at most 1."""
    starts = [layer * (dim // layers) + min(layer, dim % layers) for layer in range(layers + 1)]
    return [range(start, stop) for start, stop in pairwise(starts)]
