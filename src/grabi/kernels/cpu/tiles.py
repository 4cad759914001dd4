"""Candidates laid out for search: transposed in tiles, so that one vector holds a tile's column.

Long vectors come first. They raise the bar early, and whole tiles of short ones are then skipped.
"""

import numpy as np
from numpy import float32, ndarray

from grabi.base.once import once
from grabi.kernels.api import Candidates
from grabi.native.byte_tiles import LANES as COARSE_LANES
from grabi.native.jit import kernel
from grabi.native.row_vectors import REGISTER_LANES, as_rows

EXACT_LANES = 64 if REGISTER_LANES == 16 else 16  # four queries' sums must fit in the registers


class Tiles:
    """Each form is made when a search first needs it."""

    def __init__(self, candidates: Candidates) -> None:
        vectors, offsets, numbers, ties = candidates
        self.vectors = np.require(vectors, float32, ("C", "W"))
        self.norms = np.sqrt(np.einsum("nd,nd->n", self.vectors, self.vectors))
        self.order = np.lexsort((-offsets, -self.norms))
        self.offsets, self.numbers, self.ties = (
            column[self.order].astype(kind)
            for column, kind in ((offsets, float32), (numbers, np.int32), (ties, np.int32))
        )
        of_number = np.full(numbers[-1] - numbers[0] + 1, -1, np.int32)
        of_number[self.numbers - numbers[0]] = np.arange(len(numbers))
        self.places = of_number, int(numbers[0]), len(numbers)

    @once
    def exact(self) -> tuple[ndarray, ...]:
        """For many queries, which share a tile while it is in cache."""
        columns = _tiled(self.vectors[self.order], EXACT_LANES).transpose(0, 2, 1)
        return as_rows(columns.reshape(-1, EXACT_LANES)), *self._bounds(EXACT_LANES)

    @once
    def coarse(self) -> tuple[ndarray, ...]:
        """For one query, whose time is that of reading the tiles: a byte for each entry."""
        bounds = self._bounds(COARSE_LANES)
        pairs = (self.vectors.shape[1] + 1) // 2
        codes = np.zeros((len(bounds[0]), pairs, COARSE_LANES, 2), np.int8)
        units, errors = np.zeros((2, len(codes) * COARSE_LANES), float32)
        _round(self.vectors, self.order, codes, units, errors)
        tables = (as_rows(table.reshape(-1, COARSE_LANES)) for table in (units, errors))
        return codes, *tables, self.vectors, self.order, *bounds

    def _bounds(self, lanes: int) -> tuple[ndarray, ...]:
        """Each tile's offsets, and the greatest of its norms and of its offsets."""
        greatest = np.maximum.reduceat(self.offsets, np.arange(0, len(self.order), lanes))
        return as_rows(_tiled(self.offsets, lanes)), self.norms[self.order[::lanes]], greatest


def _tiled(table: ndarray, lanes: int) -> ndarray:
    padding = np.zeros((-len(table) % lanes, *table.shape[1:]), table.dtype)
    return np.concatenate([table, padding]).reshape(-1, lanes, *table.shape[1:])


@kernel
def _round(
    vectors: ndarray, order: ndarray, codes: ndarray, units: ndarray, errors: ndarray
) -> None:
    """Each vector as whole multiples of its unit, with a bound on the length of what is lost."""
    for place, row in enumerate(order):
        largest = float32(1e-30)
        for entry in vectors[row]:
            largest = max(largest, abs(entry))
        unit, lost = largest / float32(127), 0.0
        for column, entry in enumerate(vectors[row]):
            code = np.rint(entry / unit)
            codes[place // COARSE_LANES, column // 2, place % COARSE_LANES, column % 2] = code
            lost += (entry - code * unit) ** 2
        # The second term covers the rounding of both sums.
        units[place], errors[place] = (
            unit,
            np.sqrt(lost) + 1e-3 * largest * len(vectors[row]) ** 0.5,
        )
