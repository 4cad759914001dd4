"""Users against samples of the items: the dense part of a sampled softmax."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from grabi.native import arrays
from grabi.trainer.grid.build import Grid


class Attention(NamedTuple):
    """`Backend.softmax_sums` over all ranks. Each has only this rank's owned rows and columns."""

    users: Tensor  # rows of the users' tables, in the order of `user_sums`
    user_sums: Tensor
    items: Tensor
    item_sums: Tensor
    cost: Tensor  # this rank's share of Σ weight·log mean exp(score)


def shuffled(numbers: np.ndarray, count: int, salt: np.uint64) -> np.ndarray:
    """A permutation of `range(count)`, at `numbers`. Vertex numbers suit every layout.

    They are in the order of the ids' hashes already, so a random stride shuffles them enough.
    """
    stride, shift = int(salt >> np.uint64(32)) % count, int(salt) % count
    while math.gcd(stride, count) != 1:
        stride += 1
    return (numbers.astype(np.int64) * stride + shift) % count


@dataclass
class Sampler:
    """At each step, users and items are dealt into `groups`, and each group has `size` items.

    Every rank gets all sampled items, so a step's traffic does not grow with the edges.
    """

    grid: Grid
    groups: int
    size: int

    def attend(
        self, x: Tensor, weights: Tensor, y: Tensor, sharpness: float, salts: list[np.uint64]
    ) -> Attention:
        """`weights` has one for each owned user, and `salts` one for each side."""
        (users, items), world = self.grid.sides, self.grid.world
        columns, kernels = users.columns, users.kernels
        mine = slice(columns.mine.start, columns.mine.stop)

        slots = shuffled(items.numbers[: items.n_owned], len(items.directory), salts[1])
        rows = np.flatnonzero(slots < self.groups * self.size)
        row_in_slot = np.full(self.groups * self.size, -1)
        row_in_slot[slots[rows]] = rows
        sample = columns.padded(kernels.take_rows(y, self._upload(row_in_slot)))
        sample = world.all_reduce(sample).view(self.groups, self.size, -1)

        # Each layer takes all columns of a share of the users, in the order of their groups.
        places = shuffled(users.numbers[: users.n_owned], len(users.directory), salts[0])
        order, starts = arrays.order_by(places % self.groups, self.groups)
        user_rows, share = self._upload(order), columns.share(users.n_owned)
        wide = columns.widen(kernels.take_rows(x, user_rows))
        weights = weights.index_select(0, user_rows[share])
        starts = starts.clip(share.start, share.stop) - share.start

        user_sums, item_sums, logs = kernels.softmax_sums(wide, weights, starts, sample, sharpness)
        item_sums = world.all_reduce(item_sums.view(-1, columns.dim))
        return Attention(
            user_rows,
            columns.narrow(user_sums, users.n_owned),
            self._upload(rows),
            kernels.take_rows(item_sums[:, mine].contiguous(), self._upload(slots[rows])),
            (weights * (logs - math.log(self.size))).sum(dtype=torch.float64),
        )

    def _upload(self, rows: np.ndarray) -> Tensor:
        device = self.grid.users.kernels.device
        return torch.from_numpy(rows.astype(np.int64)).to(device, non_blocking=True)
