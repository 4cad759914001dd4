"""Call compiled passes: convert tensors to arrays, and split the rows among the threads."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from grabi.kernels.cpu.passes import NO_BIASES
from grabi.kernels.cpu.runs import equal_runs, most_runs
from grabi.kernels.types import Adjacency
from grabi.native import threads
from grabi.native.row_vectors import aligned, as_rows

CACHED_NUMBERS = 1 << 16  # entries per table in a block that fits in the L2 cache


def empty(*shape: int) -> Tensor:
    return torch.from_numpy(aligned(*shape))


class Scratch:
    """A reusable buffer for tables, because page faults on new memory cost more than the work."""

    def __init__(self) -> None:
        self._buffer = empty(0)

    def table(self, rows: int, width: int) -> Tensor:
        if len(self._buffer) < rows * width:
            self._buffer = empty(rows * width)
        return self._buffer[: rows * width].view(rows, width)


def over_rows(kernel: Callable[..., Any], adjacency: Adjacency, *arguments: Any) -> list[Any]:
    """Call `kernel` on the pool for each run of rows, with the adjacency and then `arguments`."""
    inputs = as_arrays(adjacency.starts, adjacency.neighbours, *arguments)

    def run(rows: tuple[int, int]) -> Any:
        # The penalty shrinks unused vectors into denormal numbers, which are very slow on a CPU.
        torch.set_flush_denormal(True)
        try:
            return kernel(*rows, *inputs)
        finally:
            torch.set_flush_denormal(False)

    return threads.each(run, runs_of(adjacency, most_runs()))


def runs_of(adjacency: Adjacency, most: int) -> list[tuple[int, int]]:
    return adjacency.schedule(_equal_runs, most)


def _equal_runs(adjacency: Adjacency, most: int) -> list[tuple[int, int]]:
    return equal_runs(adjacency.host_starts, most)


def as_arrays(*arguments: Any) -> tuple:
    """Convert tensors for a kernel: matrices to arrays of rows, and None to an empty array."""
    return tuple(map(_as_array, arguments))


def _as_array(argument: Any) -> Any:
    if not isinstance(argument, Tensor):
        return NO_BIASES if argument is None else argument
    assert argument.is_contiguous()
    return as_rows(argument.numpy()) if argument.ndim == 2 else argument.numpy()
