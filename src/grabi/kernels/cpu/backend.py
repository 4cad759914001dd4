"""The CPU back end: compiled passes, run on the thread pool over evenly loaded ranges of rows."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from grabi.kernels.api import Cost, settled
from grabi.kernels.composed import solve_in_eigenbasis
from grabi.kernels.cpu import conjugate, int16_softmax, panels, passes, softmax
from grabi.kernels.cpu.calling import CACHED_NUMBERS, Scratch, as_arrays, empty, over_rows, runs_of
from grabi.kernels.cpu.descent import CpuDescent
from grabi.kernels.cpu.rmsprop import CpuRMSprop
from grabi.kernels.cpu.runs import most_runs
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.kernels.reference.backend import ReferenceBackend
from grabi.kernels.types import (
    Adjacency,
    Factors,
    Groups,
    LazyTerms,
    LeastSquares,
    Residuals,
    Terms,
)
from grabi.native import arrays, threads
from grabi.native.grouping import Grouping

_LAZY_EDGES = 1 << 18  # lazy terms are computed for about this many edges at a time


class CpuBackend(ReferenceBackend):
    """An `api.Backend` compiled by numba.

    Torch and BLAS must be limited to one thread while it runs, as their idle workers would spin on
    the pool's cores. Dense products that do not suit `panels` go to NumPy's OpenBLAS, because
    torch's MKL is slow on AMD's CPUs.
    """

    name = "numba"

    def __init__(self) -> None:
        super().__init__(torch.device("cpu"), torch.float32)
        self._scratch = Scratch()
        self.scorer, self.solver, self.descent = CpuScorer(), self, CpuDescent(self._scratch)
        self.rmsprop = CpuRMSprop()

    def empty(self, *shape: int) -> Tensor:
        return empty(*shape)

    def grouped(self, columns: Sequence[Tensor], labels: Tensor, starts: Tensor) -> list[Tensor]:
        by_label = Grouping(labels.numpy(), len(starts), starts.numpy())
        return [torch.from_numpy(by_label(column.numpy())) for column in columns]

    def order_by(self, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
        order, starts = arrays.order_by(labels.numpy(), count)
        return torch.from_numpy(order).long(), torch.from_numpy(starts)

    def take(self, table: Tensor, indices: Tensor, out: Tensor | None = None) -> Tensor:
        buffer = None if out is None else out.numpy()
        return torch.from_numpy(arrays.take(table.numpy(), indices.numpy(), buffer))

    def take_rows(self, rows: Tensor, indices: Tensor) -> Tensor:
        taken = self.empty(len(indices), rows.shape[1])
        table, *rest = as_arrays(rows, indices, taken)
        threads.each(
            lambda span: passes.take_rows(table, *(a[span] for a in rest)),
            threads.spans(len(indices), 1 << 12),
        )
        return taken

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        dots = self.empty(len(adjacency.neighbours))
        over_rows(passes.edge_dots, adjacency, _vertex_indices(adjacency), rows, others, dots)
        return dots

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
        sums = self.empty(len(adjacency), others.shape[1])
        over_rows(passes.neighbour_sum, adjacency, weights, others, sums)
        return sums

    def scalar_sum(self, adjacency: Adjacency, numbers: Tensor) -> Tensor:
        sums = numbers.new_empty(len(adjacency))
        over_rows(passes.scalar_sum, adjacency, numbers, sums)
        return sums

    def row_dots(self, left: Tensor, right: Tensor) -> Tensor:
        dots = left.new_empty(len(left))
        tables = as_arrays(left, right, dots)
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
        table, *rest = as_arrays(rows, indices, kept, more, added)
        threads.each(
            lambda span: passes.blend_rows(table, np.float32(floor), *(a[span] for a in rest)),
            threads.spans(len(indices), 1 << 12),
        )

    def rowwise(self, update: Callable[..., Cost], *tables: Tensor) -> Cost:
        size = max(1, CACHED_NUMBERS // tables[0].shape[1])
        blocks = zip(*(table.split(size) for table in tables), strict=True)
        return sum(threads.each(lambda block: update(*block), blocks))

    def gram(self, left: Tensor, right: Tensor) -> Tensor:
        a, b = left.numpy(), right.numpy()
        parts = threads.each(lambda span: a[span].T @ b[span], _dense_spans(left, right.shape[1]))
        return torch.from_numpy(functools.reduce(np.add, parts))

    def times(self, rows: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
        out = self.empty(len(rows), matrix.shape[1]) if out is None else out
        a, b, c = rows.numpy(), np.ascontiguousarray(matrix.numpy()), out.numpy()
        size = max(256, CACHED_NUMBERS // rows.shape[1]) if out is rows else len(rows) + 1

        def multiply(span: slice) -> None:
            done = span.start + panels.times(a[span], b, c[span])
            for start in range(done, span.stop, size):  # NumPy copies what it overwrites
                block = slice(start, min(start + size, span.stop))
                np.matmul(a[block], b, out=c[block])

        threads.each(multiply, _dense_spans(rows, matrix.shape[1]))
        return out

    def softmax_sums(
        self,
        rows: Tensor,
        weights: Tensor,
        groups: Groups,
        sharpness: float,
        products: str = "float32",
    ) -> tuple[Tensor, Tensor, Tensor]:
        tables = rows.numpy(), weights.numpy(), groups.starts.numpy(), groups.others.numpy()
        pays = products == "auto" and int16_softmax.is_faster(groups.others.shape[1])
        task = int16_softmax.sum_block if pays or products == "int16" else softmax.sum_block
        row_sums, other_sums, logs = map(
            torch.from_numpy, softmax.softmax_sums(*tables, sharpness, task)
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
        sums = self.empty(len(adjacency) if summed else 0, rows.vectors.shape[1])
        bias_sums, costs = sums.new_empty(2, len(adjacency))
        arguments = _vertex_indices(adjacency), *terms, *rows, *others, sums, bias_sums, costs
        over_rows(passes.residuals, adjacency, *arguments)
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
            vectors, buffer = rows.vectors[:count], self._scratch.table(len(others.vectors), width)
            return solve_in_eigenbasis(
                self, solve, problem, vectors, others.vectors, vectors, buffer
            )
        if isinstance(problem.source, LazyTerms):

            def solve_run(run: tuple[int, int]) -> Cost:
                (part, edges), row_slice = adjacency.part(slice(*run)), slice(*run)
                with threads.limit(1):
                    smaller = problem.part(row_slice, edges)
                    return self.least_squares(part, smaller, rows.part(row_slice), others, steps)

            pieces = max(most_runs(), len(adjacency.neighbours) // _LAZY_EDGES)
            return sum(threads.each(solve_run, runs_of(adjacency, pieces)))
        gram = rows.vectors[:0] if gram is None else gram
        penalties = problem.penalties, np.float32(problem.bias_penalty), gram
        arguments = (
            *problem.terms,
            *rows,
            *others,
            *penalties,
            *(problem.right_side or Factors(rows.vectors[:0])),
            steps,
            settled(torch.finfo(self.dtype)),
        )
        return sum(over_rows(conjugate.least_squares, adjacency, *arguments))


def _dense_spans(rows: Tensor, columns: int) -> list[slice]:
    """Split `rows` for a dense product, into spans of at least ten million multiply-adds.

    Waking a thread and moving rows to its cache cost about that much.
    """
    return threads.spans(len(rows), 1 + 10**7 // (rows.shape[1] * columns))


def _vertex_indices(adjacency: Adjacency) -> Tensor:
    return adjacency.starts[:0] if adjacency.vertices is None else adjacency.vertices
