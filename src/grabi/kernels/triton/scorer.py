"""Top-k search for a trained model on a GPU."""

import torch
import triton
from torch import Tensor

from grabi.kernels.reference.scorer import ReferenceScorer
from grabi.kernels.triton import top
from grabi.kernels.triton.launch import interpreted, launch, over_rows

GROUP = top.GROUP.value
BLOCK_KEYS = 1 << 24


class TritonScorer(ReferenceScorer):
    def queries_at_once(self, tile: list[Tensor], k: int) -> int:
        groups = triton.cdiv(len(tile[0]), GROUP)
        return max(1, BLOCK_KEYS // (groups + GROUP * min(k, groups)))

    def shortlist(
        self, queries: Tensor, tile: list[Tensor], excluded: tuple[Tensor, Tensor], k: int
    ) -> tuple[Tensor, Tensor]:
        vectors, offsets, numbers, ties = tile
        count, groups = len(queries), triton.cdiv(len(vectors), GROUP)
        words = ties.new_zeros(count, groups)
        over_rows(top.mark_excluded, len(excluded[0]), *excluded, words, groups, ROWS=1024)

        inputs = queries, vectors, offsets, ties, len(vectors), words, groups
        widths = {"D": vectors.shape[1], "DEPTH": 16}
        best = words.new_empty(count, groups, dtype=torch.int64)
        rows, across = (256, 32) if interpreted() else (64, 2)
        programs = triton.cdiv(count, rows), triton.cdiv(groups, across)
        launch(top.best_of_groups, programs, count, *inputs, best, rows, across, **widths)

        chosen = best.topk(min(k, groups), sorted=False).indices.contiguous()
        keys = best.new_empty(count, chosen.shape[1] * GROUP)
        shape = {"ROWS": 1024 if interpreted() else 1, "num_warps": 1, **widths}
        over_rows(
            top.keys_of_groups, chosen.numel(), chosen, chosen.shape[1], *inputs, keys, **shape
        )
        keys, order = keys.topk(min(k, keys.shape[1]), sorted=False)
        positions = chosen.gather(1, order // GROUP) * GROUP + order % GROUP
        return keys, numbers[positions.clamp(max=len(numbers) - 1)]
