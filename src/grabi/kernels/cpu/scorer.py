"""A trained model's products and ranked lists on the CPU, without torch."""

from collections.abc import Iterable

import numpy as np

from grabi.kernels.api import Candidates
from grabi.kernels.cpu.top import Best, Tiles
from grabi.native import threads
from grabi.native.jit import kernel


class CpuScorer:
    """An `api.Scorer`."""

    def pair_dots(
        self, left: np.ndarray, left_rows: np.ndarray, right: np.ndarray, right_rows: np.ndarray
    ) -> np.ndarray:
        dots = np.empty(len(left_rows), left.dtype)
        threads.each(
            lambda span: _pair_dots(left, left_rows[span], right, right_rows[span], dots[span]),
            threads.spans(len(dots)),
        )
        return dots

    def tiles(self, candidates: Candidates) -> Tiles:
        return Tiles(*candidates)

    def top(
        self,
        queries: np.ndarray,
        tiles: Iterable[Tiles],
        starts: np.ndarray,
        excluded: np.ndarray,
        k: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        best = Best(queries, k)
        for some in tiles:
            best.consider(some, starts, excluded)
        return best.result()


@kernel
def _pair_dots(
    left: np.ndarray,
    left_rows: np.ndarray,
    right: np.ndarray,
    right_rows: np.ndarray,
    out: np.ndarray,
) -> None:
    for pair in range(len(out)):
        i, j, total = np.uint64(left_rows[pair]), np.uint64(right_rows[pair]), 0.0
        for column in range(left.shape[1]):
            total += left[i, column] * right[j, column]
        out[pair] = total
