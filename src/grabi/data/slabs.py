"""A growable column, for edges that are being read."""

import numpy as np

SLAB_EDGES, _FIRST_SLAB = 1 << 24, 1 << 16


class Slabs:
    """A column of unknown length, stored in a list of large arrays (*slabs*).

    A slab is large enough that freeing it returns its memory to the system. With `narrows`, the
    slabs of a long column are cast to the smallest dtype that holds their values exactly.
    """

    def __init__(self, dtype: type, narrows: bool) -> None:
        self.dtype, self.narrows = dtype, narrows
        self._slabs: list[np.ndarray] = [np.empty(min(SLAB_EDGES, _FIRST_SLAB), dtype)]
        self._filled = 0

    def extend(self, more: np.ndarray) -> None:
        while len(more):
            if self._filled == len(self._slabs[-1]):
                self._grow()
            count = min(len(more), len(self._slabs[-1]) - self._filled)
            self._slabs[-1][self._filled :][:count] = more[:count]
            self._filled, more = self._filled + count, more[count:]

    def finish(self) -> list[np.ndarray]:
        self._slabs[-1].resize(self._filled, refcheck=False)
        if len(self._slabs) > 1:
            self._close_slab()
        return self._slabs

    def _grow(self) -> None:
        slab: np.ndarray = np.empty(SLAB_EDGES, self.dtype)  # takes memory only when written
        if self._filled < SLAB_EDGES:
            slab[: self._filled] = self._slabs.pop()
        else:
            self._close_slab()
            self._filled = 0
        self._slabs.append(slab)

    def _close_slab(self) -> None:
        if self.narrows:
            self._slabs[-1] = _narrowest(self._slabs[-1])


def _narrowest(values: np.ndarray) -> np.ndarray:
    """Cast `values` to int8 or float16 if that is exact.

    Whole stars fit in one byte, and half stars or counts up to 2,048 in two.
    """
    with np.errstate(all="ignore"):
        for kind in (np.int8, np.float16):
            first = values[:1000]
            if (first.astype(kind) == first).all() and (
                (narrow := values.astype(kind)) == values
            ).all():
                return narrow
    return values
