"""The fast CPU kernels: compiled passes, run on the thread pool over runs of equal work."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grabi.kernels.api import Cost, settled
from grabi.kernels.composed import solve_in_eigenbasis
from grabi.kernels.cpu import attention, conjugate, descent, panels, passes
from grabi.kernels.cpu.runs import equal_runs, most_runs
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.kernels.reference.backend import ReferenceBackend
from grabi.kernels.types import (
    Adjacency,
    Descending,
    Descent,
    Factors,
    LazyTerms,
    LeastSquares,
    Residuals,
    Terms,
)
from grabi.native import arrays, threads
from grabi.native.grouping import Grouping
from grabi.native.row_vectors import aligned, as_rows

_LAZY_EDGES = 1 << 18  # whose terms are made at a time
_CACHED_NUMBERS = 1 << 16  # of each table, in a block that stays in the second-level cache


class CpuBackend(ReferenceBackend):
    """Torch and BLAS must run on one thread meanwhile: their idle workers spin on our cores.

    Dense products that do not suit `panels` go to NumPy's OpenBLAS, because torch's MKL is slow
    on AMD's CPUs.
    """

    name = "numba"

    def __init__(self) -> None:
        super().__init__(torch.device("cpu"), torch.float32)
        self.scorer, self.solver, self.descent = CpuScorer(), self, self
        self._room = self.empty(0)

    def empty(self, *shape: int) -> Tensor:
        return torch.from_numpy(aligned(*shape))

    def grouped(self, columns: Sequence[Tensor], labels: Tensor, starts: Tensor) -> list[Tensor]:
        by_label = Grouping(labels.numpy(), len(starts), starts.numpy())
        return [torch.from_numpy(by_label(column.numpy())) for column in columns]

    def take(self, table: Tensor, indices: Tensor, out: Tensor | None = None) -> Tensor:
        room = None if out is None else out.numpy()
        return torch.from_numpy(arrays.take(table.numpy(), indices.numpy(), room))

    def take_rows(self, rows: Tensor, indices: Tensor) -> Tensor:
        taken = self.empty(len(indices), rows.shape[1])
        table, *rest = (_array(tensor) for tensor in (rows, indices, taken))
        threads.each(
            lambda span: passes.take_rows(table, *(a[span] for a in rest)),
            threads.spans(len(indices), 1 << 12),
        )
        return taken

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        dots = self.empty(len(adjacency.neighbours))
        _run(passes.edge_dots, adjacency, _places(adjacency), rows, others, dots)
        return dots

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
        sums = self.empty(len(adjacency), others.shape[1])
        _run(passes.neighbour_sum, adjacency, weights, others, sums)
        return sums

    def scalar_sum(self, adjacency: Adjacency, numbers: Tensor) -> Tensor:
        sums = numbers.new_empty(len(adjacency))
        _run(passes.scalar_sum, adjacency, numbers, sums)
        return sums

    def row_dots(self, left: Tensor, right: Tensor) -> Tensor:
        dots = left.new_empty(len(left))
        tables = [_array(tensor) for tensor in (left, right, dots)]
        threads.each(
            lambda span: passes.row_dots(*(a[span] for a in tables)), threads.spans(len(left))
        )
        return dots

    def add_rows(self, rows: Tensor, indices: Tensor, more: Tensor) -> None:
        if rows.ndim == 1:
            rows, more = rows[:, None], more[:, None]
        passes.add_rows(rows.numpy(), indices.numpy(), more.numpy())

    def blend_rows(
        self, rows: Tensor, indices: Tensor, kept: Tensor, more: Tensor, added: Tensor, floor: float
    ) -> None:
        table, *rest = (_array(tensor) for tensor in (rows, indices, kept, more, added))
        threads.each(
            lambda span: passes.blend_rows(table, np.float32(floor), *(a[span] for a in rest)),
            threads.spans(len(indices), 1 << 12),
        )

    def rowwise(self, update: Callable[..., Cost], *tables: Tensor) -> Cost:
        size = max(1, _CACHED_NUMBERS // tables[0].shape[1])
        blocks = zip(*(table.split(size) for table in tables), strict=True)
        return sum(threads.each(lambda block: update(*block), blocks))

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        a, b = left.numpy(), right.numpy()
        parts = threads.each(lambda span: a[span].T @ b[span], _dense_spans(left, right.shape[1]))
        return torch.from_numpy(functools.reduce(np.add, parts))

    def times(self, rows: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
        out = self.empty(len(rows), matrix.shape[1]) if out is None else out
        a, b, c = rows.numpy(), np.ascontiguousarray(matrix.numpy()), out.numpy()
        size = max(256, _CACHED_NUMBERS // rows.shape[1]) if out is rows else len(rows) + 1

        def multiply(span: slice) -> None:
            done = span.start + panels.times(a[span], b, c[span])
            for start in range(done, span.stop, size):  # NumPy copies what it overwrites
                block = slice(start, min(start + size, span.stop))
                np.matmul(a[block], b, out=c[block])

        threads.each(multiply, _dense_spans(rows, matrix.shape[1]))
        return out

    def softmax_sums(
        self, rows: Tensor, weights: Tensor, starts: np.ndarray, others: Tensor, sharpness: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        tables = rows.numpy(), weights.numpy(), starts, others.numpy()
        row_sums, other_sums, logs = map(
            torch.from_numpy, attention.softmax_sums(*tables, sharpness)
        )
        return row_sums, other_sums, logs

    def residuals(
        self,
        adjacency: Adjacency,
        terms: Terms,
        rows: Factors,
        others: Factors,
        summed: bool = True,
    ) -> Residuals:
        sums = self.empty(len(adjacency) * summed, rows.vectors.shape[1])
        bias_sums, costs = sums.new_empty(2, len(adjacency))
        arguments = _places(adjacency), *terms, *rows, *others, sums, bias_sums, costs
        _run(passes.residuals, adjacency, *arguments)
        return Residuals(Factors(sums, None if rows.biases is None else bias_sums), costs)

    def least_squares(
        self,
        adjacency: Adjacency,
        problem: LeastSquares,
        rows: Factors,
        others: Factors,
        steps: int,
    ) -> Cost:
        gram, (count, width) = problem.gram, (len(adjacency), rows.vectors.shape[1])
        if gram is not None and len(gram) > 32 and count * steps > len(others.vectors):
            solve = functools.partial(self.least_squares, adjacency, steps=steps)
            mine, room = rows.vectors[:count], self._scratch(len(others.vectors), width)
            return solve_in_eigenbasis(self, solve, problem, mine, others.vectors, mine, room)
        if isinstance(problem.source, LazyTerms):

            def piece(run: tuple[int, int]) -> Cost:
                (part, edges), some = adjacency.part(slice(*run)), slice(*run)
                with threads.limit(1):
                    smaller = problem.part(some, edges)
                    return self.least_squares(part, smaller, rows.part(some), others, steps)

            pieces = max(most_runs(), len(adjacency.neighbours) // _LAZY_EDGES)
            return sum(threads.each(piece, adjacency.schedule(_make_runs, pieces)))
        gram = rows.vectors[:0] if gram is None else gram
        penalties = problem.penalties, np.float32(problem.bias_penalty), gram
        arguments = (
            *problem.terms,
            *rows,
            *others,
            *penalties,
            steps,
            settled(torch.finfo(self.dtype)),
        )
        return sum(_run(conjugate.least_squares, adjacency, *arguments))

    def descend(
        self, mine: Descending, theirs: Descending, rule: Descent
    ) -> tuple[Factors, Factors, float]:
        rule, width = Descent._make(map(np.float32, rule)), mine.rows.vectors.shape[1]
        edges, length = mine.adjacency.neighbours, len(theirs.rows.vectors)
        # Each thread adds to a table of its own, which pays only if edges far outnumber its rows.
        scatter = len(edges) >= 4 * threads.count() * length
        runs = _runs(mine.adjacency, 1 if scatter else 8)
        if scatter:
            sums = Factors(self._scratch(len(runs) * length, width), self.empty(len(runs) * length))
        else:
            sums = self.residuals(theirs.adjacency, theirs.terms, theirs.rows, mine.rows).sums

        (my_side, my_sums), (their_side, their_sums) = map(self._stepping, (mine, theirs))
        neighbours, targets, rows, biases = map(_array, (edges, mine.terms.targets, *theirs.rows))

        def run(i: int) -> float:
            own = sums.part(slice(i * length, (i + 1) * length)).tensors if scatter else []
            blank = tuple(_array(table.zero_()) for table in own)
            return descent.over_edges(
                *runs[i], my_side, rule, neighbours, targets, rows, biases, blank or None
            )

        cost = sum(threads.each(run, range(len(runs))))
        places = _places(theirs.adjacency)[: None if scatter else 0]
        summed = [_array(argument) for argument in (places, length, *sums)]
        threads.each(
            lambda span: descent.over_sums(span.start, span.stop, their_side, rule, *summed),
            threads.spans(len(theirs.adjacency), _CACHED_NUMBERS // width),
        )
        return my_sums, their_sums, cost

    def _stepping(self, side: Descending) -> tuple[tuple, Factors]:
        """A side as the kernels of `descent` take it, and the room for its sums."""
        adjacency, rest = side.adjacency, len(side.adjacency) - side.n_whole
        sums = Factors(self.empty(rest, side.rows.vectors.shape[1]), self.empty(rest))
        state = *side.rows, side.squares, side.degrees, side.n_whole
        return tuple(map(_array, (adjacency.starts, adjacency.vertices, *state, *sums))), sums

    def _scratch(self, rows: int, width: int) -> Tensor:
        """A table in memory that is kept, because fresh pages cost more than the work on them."""
        if len(self._room) < rows * width:
            self._room = self.empty(rows * width)
        return self._room[: rows * width].view(rows, width)


def _run(kernel: Callable[..., Any], adjacency: Adjacency, *arguments: Any) -> list[Any]:
    inputs = [_array(argument) for argument in (adjacency.starts, adjacency.neighbours, *arguments)]

    def run(rows: tuple[int, int]) -> Any:
        # The penalty shrinks idle vectors into denormal numbers, on which a CPU crawls.
        torch.set_flush_denormal(True)
        try:
            return kernel(*rows, *inputs)
        finally:
            torch.set_flush_denormal(False)

    return threads.each(run, _runs(adjacency))


def _runs(adjacency: Adjacency, per_thread: int = 8) -> list[tuple[int, int]]:
    return adjacency.schedule(_make_runs, most_runs(per_thread))


def _make_runs(adjacency: Adjacency, most: int) -> list[tuple[int, int]]:
    return equal_runs(adjacency.host_starts, most)


def _dense_spans(rows: Tensor, columns: int) -> list[slice]:
    """Waking a thread and moving rows to its cache cost some ten million multiply-adds."""
    return threads.spans(len(rows), 1 + 10**7 // (rows.shape[1] * columns))


def _places(adjacency: Adjacency) -> Tensor:
    return adjacency.starts[:0] if adjacency.vertices is None else adjacency.vertices


def _array(argument: Any) -> Any:
    if not isinstance(argument, Tensor):
        return passes.NO_BIASES if argument is None else argument
    assert argument.is_contiguous()
    return as_rows(argument.numpy()) if argument.ndim == 2 else argument.numpy()
