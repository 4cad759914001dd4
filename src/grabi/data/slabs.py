"""A column of edges while it is being read."""

import numpy as np

SLAB_EDGES, _FIRST_SLAB = 1 << 24, 1 << 16


class Slabs:
    """A column of unknown length, in arrays so large that freeing one gives its memory back."""

    def __init__(self, dtype: type, narrows: bool) -> None:
        self.dtype, self.narrows = dtype, narrows
        self._slabs: list[np.ndarray] = [np.empty(min(SLAB_EDGES, _FIRST_SLAB), dtype)]
        self._filled = 0

    def extend(self, more: np.ndarray) -> None:
        while len(more):
            if self._filled == len(self._slabs[-1]):
                self._make_room()
            count = min(len(more), len(self._slabs[-1]) - self._filled)
            self._slabs[-1][self._filled :][:count] = more[:count]
            self._filled, more = self._filled + count, more[count:]

    def finish(self) -> list[np.ndarray]:
        self._slabs[-1].resize(self._filled, refcheck=False)
        if len(self._slabs) > 1:
            self._close_slab()
        return self._slabs

    def _make_room(self) -> None:
        slab: np.ndarray = np.empty(SLAB_EDGES, self.dtype)  # its pages count once they are written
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
    """Whole stars fit in one byte, and half stars or counts up to 2,048 in two."""
    with np.errstate(all="ignore"):
        for kind in (np.int8, np.float16):
            first = values[:1000]
            if (first.astype(kind) == first).all() and (
                (narrow := values.astype(kind)) == values
            ).all():
                return narrow
    return values
