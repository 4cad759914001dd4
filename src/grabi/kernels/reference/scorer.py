"""Scoring and top-k search in plain tensor operations, which computes every score."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from grabi.kernels.api import Candidates

BLOCK_NUMBERS = 1 << 22
EMPTY = torch.iinfo(torch.int64).min


class ReferenceScorer:
    """An `api.Scorer` in plain torch."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.require(array, requirements=("C", "W"))).to(self.device)

    def pair_dots(
        self, left: np.ndarray, left_rows: np.ndarray, right: np.ndarray, right_rows: np.ndarray
    ) -> np.ndarray:
        x, y, size = self.upload(left), self.upload(right), max(1, BLOCK_NUMBERS // left.shape[1])
        blocks = (self.upload(rows).split(size) for rows in (left_rows, right_rows))
        dots = [(x[i] * y[j]).sum(1) for i, j in zip(*blocks, strict=True)]
        return torch.cat(dots).cpu().numpy()

    def tiles(self, candidates: Candidates) -> list[Tensor]:
        vectors, offsets, numbers, ties = map(self.upload, candidates)
        return [vectors.float(), offsets.float(), numbers.int(), ties.int()]

    def top(
        self,
        queries: np.ndarray,
        tiles: Iterable[list[Tensor]],
        starts: np.ndarray,
        excluded: np.ndarray,
        k: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        x, bounds, excluded_numbers = (
            self.upload(queries).float(),
            self.upload(starts),
            self.upload(excluded),
        )
        keys = torch.full((len(x), k), EMPTY, device=self.device)
        numbers = torch.full((len(x), k), -1, dtype=torch.int32, device=self.device)
        for tile in tiles:
            size = self.queries_at_once(tile, k)
            for first in range(0, len(x), size):
                rows = slice(first, stop := min(first + size, len(x)))
                seen = (
                    bounds[first : stop + 1].diff(),
                    excluded_numbers[starts[first] : starts[stop]],
                )
                more = self.shortlist(x[rows], tile, _excluded_positions(tile[2], *seen), k)
                keys[rows], order = torch.cat([keys[rows], more[0]], 1).topk(k)
                numbers[rows] = torch.cat([numbers[rows], more[1]], 1).gather(1, order)
        scores = _sortable_bits((keys >> 32).int()).view(torch.float32)
        return numbers.where(keys != EMPTY, -1).cpu().numpy(), scores.cpu().numpy()

    def queries_at_once(self, tile: list[Tensor], k: int) -> int:
        return max(1, BLOCK_NUMBERS // len(tile[0]))

    def shortlist(
        self, queries: Tensor, tile: list[Tensor], excluded: tuple[Tensor, Tensor], k: int
    ) -> tuple[Tensor, Tensor]:
        """Return each query's keys and numbers of some candidates that include the tile's k best.

        A key is one integer that sorts by score and then by the tie order. `excluded` lists pairs
        of a query and a position in the tile. The position one past the end excludes nothing.
        """
        vectors, offsets, numbers, ties = tile
        bits = (torch.addmm(offsets, queries, vectors.T) + 0).view(torch.int32)  # −0 ties with 0
        keys = _sortable_bits(bits).long() << 32 | (0x7FFFFFFF - ties)
        keys = torch.nn.functional.pad(keys, (0, 1))
        keys[excluded] = EMPTY
        return keys[:, :-1], numbers.expand(len(queries), -1)


def _excluded_positions(numbers: Tensor, counts: Tensor, excluded: Tensor) -> tuple[Tensor, Tensor]:
    """Return each excluded number's query, and its position in `numbers` or else `len(numbers)`."""
    positions = torch.searchsorted(numbers, excluded.int())
    found = numbers[positions.clamp(max=len(numbers) - 1)] == excluded
    queries = torch.repeat_interleave(counts, output_size=len(excluded))
    return queries, positions.where(found, len(numbers))


def _sortable_bits(bits: Tensor) -> Tensor:
    """Map a float's bits to an integer that sorts like the float. It is its own inverse."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)
