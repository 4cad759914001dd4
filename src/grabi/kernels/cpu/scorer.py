"""A trained model's products and ranked lists on the CPU, without torch."""

from collections.abc import Iterable

import numpy as np

from grabi.kernels.api import Candidates
from grabi.kernels.cpu.heaps import best_first, empty_heaps
from grabi.kernels.cpu.tiles import Tiles
from grabi.kernels.cpu.top import CHUNK, search_for_many, search_for_one
from grabi.native import threads
from grabi.native.jit import kernel

FEW_QUERIES = 4  # fewer do not fill the kernel that takes many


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
        return Tiles(candidates)

    def top(
        self,
        queries: np.ndarray,
        tiles: Iterable[Tiles],
        starts: np.ndarray,
        excluded: np.ndarray,
        k: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        queries = np.ascontiguousarray(queries, np.float32)
        heaps, held = empty_heaps(len(queries), k)
        for some in tiles:
            if len(queries) >= FEW_QUERIES:
                _search_for_many(queries, starts, excluded, some, heaps, held)
                continue
            for n in range(len(queries)):
                skipped, known = excluded[starts[n] : starts[n + 1]], (some.numbers, some.ties)
                search_for_one(
                    queries[n], skipped, some.coarse, *known, some.places, heaps[n], held[n]
                )
        return held, best_first(heaps, held)


def _search_for_many(
    queries: np.ndarray,
    starts: np.ndarray,
    excluded: np.ndarray,
    tiles: Tiles,
    heaps: np.ndarray,
    held: np.ndarray,
) -> None:
    known = tiles.exact, tiles.numbers, tiles.ties, tiles.places

    def search(span: slice) -> None:
        bounds = starts[span.start : span.stop + 1]
        search_for_many(queries[span], bounds, excluded, *known, heaps[span], held[span])

    threads.each(search, threads.spans(len(queries), CHUNK))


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
