"""The dense part of a sampled softmax: scoring users against samples of the items."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from grabi.kernels.types import Groups
from grabi.trainer.grid.build import Grid


class SampleSums(NamedTuple):
    """The results of `Backend.softmax_sums` over all ranks, for this rank's masters and columns."""

    users: Tensor  # rows of the users' tables, in the order of `user_sums`
    user_sums: Tensor
    item_sums: Tensor  # zeros for an item that was not sampled
    cost: Tensor  # this rank's share of Σ weight·log mean exp(score)


def shuffled(numbers: Tensor, count: int, salt: np.uint64) -> Tensor:
    """Map `numbers` through a pseudo-random permutation of `range(count)`, chosen by `salt`.

    Vertex numbers do not depend on the layout, so neither does the result. They are already in hash
    order, so a random stride shuffles them enough.
    """
    stride, shift = int(salt >> np.uint64(32)) % count, int(salt) % count
    while math.gcd(stride, count) != 1:
        stride += 1
    return (numbers * stride + shift) % count


class Sampler:
    """Assigns users at random to `groups` groups at each step, and samples `size` items for each.

    Every rank gets all sampled items, so a step's traffic does not grow with the edges. Sampling
    runs on the device and all shapes are fixed, so a GPU never has to synchronize with its host.
    """

    def __init__(self, grid: Grid, groups: int, size: int, products: str) -> None:
        self.grid, self.groups, self.size, self.products = grid, groups, size, products
        self._user_numbers, self._item_numbers = (
            torch.from_numpy(side.numbers[: side.n_owned]).to(side.kernels.device, torch.int64)
            for side in grid.sides
        )

    def sampled_softmax(
        self, x: Tensor, weights: Tensor, y: Tensor, sharpness: float, salts: list[np.uint64]
    ) -> SampleSums:
        """Draw a sample, and return its sums for the users' vectors `x` and the items' `y`.

        `weights` has an entry per owned user, and `salts` one per side.
        """
        (users, items), world = self.grid.sides, self.grid.world
        columns, kernels, sampled = users.columns, users.kernels, self.groups * self.size

        slots = shuffled(self._item_numbers, len(items.directory), salts[1])
        slots = slots.where(slots < sampled, -1)
        row_in_slot = slots.new_full((sampled + 1,), -1)  # the last slot takes all other items
        row_in_slot[slots] = torch.arange(len(slots), device=slots.device)
        sample = columns.padded(kernels.take_rows(y, row_in_slot[:-1]))
        sample = world.all_reduce(sample).view(self.groups, self.size, -1)

        # Each layer takes all columns of a share of the users, in the order of their groups.
        positions = shuffled(self._user_numbers, len(users.directory), salts[0])
        user_rows, starts = kernels.order_by(positions % self.groups, self.groups)
        share = columns.share(users.n_owned)
        wide = columns.widen(kernels.take_rows(x, user_rows))
        weights = weights.index_select(0, user_rows[share])
        most_rows = min(len(wide), math.ceil(len(users.directory) / self.groups))
        groups = Groups(starts.clamp(share.start, share.stop) - share.start, sample, most_rows)

        user_sums, slot_sums, logs = kernels.softmax_sums(
            wide, weights, groups, sharpness, self.products
        )
        slot_sums = world.all_reduce(slot_sums.view(-1, columns.dim))
        own_columns = slot_sums[:, columns.mine.start : columns.mine.stop].contiguous()
        return SampleSums(
            user_rows,
            columns.narrow(user_sums, users.n_owned),
            kernels.take_rows(own_columns, slots),
            (weights * (logs - math.log(self.size))).sum(dtype=torch.float64),
        )
