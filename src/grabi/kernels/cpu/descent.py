"""A batch of `algorithms.sgd` in compiled passes, tested against its general path."""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.kernels.cpu.calling import CACHED_NUMBERS, Scratch, as_arrays, empty, runs_of
from grabi.kernels.cpu.passes import AHEAD, load_neighbour, prefetch_row, term
from grabi.kernels.cpu.runs import most_runs
from grabi.kernels.types import Adjacency, Descending, Descent, Factors
from grabi.native import arrays, threads
from grabi.native.jit import inline, kernel
from grabi.native.row_vectors import axpy, clamp, dot, load, prefetch, scale, store, upcoming, zero

_AHEAD = AHEAD // 2  # an edge may prefetch two rows


class _Side:
    """One side of a batch as kernel arguments, with buffers for the sums of rows not whole."""

    def __init__(self, side: Descending) -> None:
        adjacency, rest = side.adjacency, len(side.adjacency) - side.n_whole
        self.adjacency, self.rows, self.terms = adjacency, side.rows, side.terms
        self.sums = Factors(empty(rest, side.rows.vectors.shape[1]), empty(rest))
        state = *side.rows, side.squares, side.degrees, side.masses, side.n_whole
        self.arrays = as_arrays(adjacency.starts, adjacency.vertices, *state, *self.sums)

    def edges(self, neighbours: Any, others: Factors) -> tuple:
        return as_arrays(neighbours, *self.terms, *others)


class CpuDescent:
    """An `api.FusedDescent` compiled by numba."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def descend(
        self, mine: Descending, theirs: Descending, rule: Descent
    ) -> tuple[Factors, Factors, float]:
        sides = _Side(mine), _Side(theirs)
        # A table of sums for each thread pays only if the edges far outnumber its rows.
        dense = len(mine.adjacency.neighbours) >= 4 * threads.count() * len(theirs.rows.vectors)
        method = self._one_pass if dense else self._two_passes
        cost = method(*sides, Descent._make(map(float32, rule)))
        return sides[0].sums, sides[1].sums, cost

    def _one_pass(self, mine: _Side, theirs: _Side, rule: Descent) -> float:
        """Step `mine` in one pass over the edges, which also sums the gradients of `theirs`.

        Each thread sums into its own table. `theirs` then steps by the totals.
        """
        runs, (length, width) = runs_of(mine.adjacency, most_runs(1)), theirs.rows.vectors.shape
        sums = self._scratch_factors(len(runs) * length, width)
        edges = mine.edges(mine.adjacency.neighbours, theirs.rows)

        def run(i: int) -> float:
            own = sums.part(slice(i * length, (i + 1) * length))
            blank = as_arrays(*(table.zero_() for table in own.tensors))
            return _over_edges(*runs[i], mine.arrays, rule, edges, None, blank)

        cost, summed = sum(threads.each(run, range(len(runs)))), as_arrays(length, *sums)
        threads.each(
            lambda span: _over_sums(span.start, span.stop, theirs.arrays, rule, *summed),
            threads.spans(len(theirs.adjacency), CACHED_NUMBERS // width),
        )
        return cost

    def _two_passes(self, mine: _Side, theirs: _Side, rule: Descent) -> float:
        """Step `theirs` while saving its old rows, and then step `mine` against those copies."""

        def step_side(side: _Side, edges: tuple, copies: Factors) -> float:
            inputs: tuple = side.arrays, rule, edges, as_arrays(*copies), None
            runs = runs_of(side.adjacency, most_runs())
            costs: list[float] = threads.each(lambda run: _over_edges(*run, *inputs), runs)
            return sum(costs)

        before = self._scratch_factors(len(theirs.adjacency), theirs.rows.vectors.shape[1])
        step_side(theirs, theirs.edges(theirs.adjacency.neighbours, mine.rows), before)
        among_copies = mine.adjacency.schedule(_neighbours_among, theirs.adjacency)
        return step_side(mine, mine.edges(among_copies, before), before.part(slice(0)))

    def _scratch_factors(self, rows: int, width: int) -> Factors:
        return Factors(self._scratch.table(rows, width), empty(rows))


def _neighbours_among(adjacency: Adjacency, flipped: Adjacency) -> ndarray:
    """Return each edge's row in `flipped`, which has the same edges grouped by the other side."""
    assert flipped.vertices is not None
    vertices = flipped.vertices.numpy()
    rows = np.empty(vertices.max(initial=0) + 1, np.int32)
    rows[vertices] = np.arange(len(vertices))
    return arrays.take(rows, adjacency.neighbours.numpy())


@inline
def _step(side: tuple, rule: Descent, row: int, total: object, bias_total: float32) -> None:
    """Take an AdaGrad step on a whole row. For any other row, store its gradient sums instead."""
    starts, vertices, rows, biases, squares, degrees, masses, n_whole, sums, bias_sums = side
    if row >= n_whole:
        store(sums, row - n_whole, total)
        bias_sums[row - n_whole] = bias_total
    else:
        vertex = uint64(vertices[uint64(row)])
        count = float32(starts[uint64(row + 1)] - starts[uint64(row)])
        share, one = count / degrees[vertex], float32(1)
        squares[vertex] += dot(total, total) / float32(rows.itemsize // 4)
        step = rule.rate / np.sqrt(squares[vertex])
        kept = one / (one + step * (rule.reg * share + rule.reg_per_edge * count))
        moved = axpy(kept, load(rows, vertex), scale(step * kept, total))
        store(rows, vertex, clamp(moved, rule.floor))
        step = np.minimum(rule.bias_rate, rule.bias_step / masses[uint64(row)])
        biases[vertex] = (biases[vertex] + step * bias_total) / (one + step * rule.bias_reg * share)


@kernel
def _over_edges(
    first: int,
    stop: int,
    side: tuple,
    rule: Descent,
    edges: tuple[ndarray, ...],
    copies: tuple[ndarray, ndarray] | None,
    other_sums: tuple[ndarray, ndarray] | None,
) -> float:
    """Sum each row's gradient and step the row. Return the edges' cost.

    Each row is first saved to `copies`, unless they are empty. Each edge also adds to its
    neighbour's `other_sums`. If either argument is None, its code compiles away.
    """
    starts, vertices, rows, biases = side[:4]
    neighbours, targets, weights, others, other_biases = edges
    cost = 0.0
    for row in range(first, stop):
        prefetch_row(rows, vertices, row, stop)
        vertex = uint64(vertices[uint64(row)])
        x, b = load(rows, vertex), biases[vertex]
        if copies is not None and len(copies[0]):
            prefetch(copies[0], row + _AHEAD)
            store(copies[0], row, x)
            copies[1][uint64(row)] = b
        total, bias_total, row_cost = zero(rows), float32(0), float32(0)
        for edge in range(starts[uint64(row)], starts[uint64(row + 1)]):
            other, target = np.uint32(neighbours[uint64(edge)]), targets[uint64(edge)]
            y = load_neighbour(others, neighbours, edge, _AHEAD)
            score = dot(x, y) + (b + other_biases[other])
            error = target - term(weights, edge) * score
            total, bias_total = axpy(error, y, total), bias_total + error
            row_cost -= (error + target) * score
            if other_sums is not None:
                sums, bias_sums = other_sums
                prefetch(sums, upcoming(neighbours, edge, _AHEAD))
                store(sums, other, axpy(error, x, load(sums, other)))
                bias_sums[other] += error
        cost += float(row_cost)
        _step(side, rule, row, total, bias_total)
    return cost


@kernel
def _over_sums(
    first: int,
    stop: int,
    side: tuple,
    rule: Descent,
    length: int,
    sums: ndarray,
    bias_sums: ndarray,
) -> None:
    """Step each row by the total of its sums in one or more stacked tables of `length` rows."""
    vertices, rows = side[1:3]
    for row in range(first, stop):
        prefetch_row(rows, vertices, row, stop)
        total, bias_total = zero(sums), float32(0)
        for at in range(vertices[uint64(row)], len(sums), length):
            total, bias_total = axpy(1, load(sums, at), total), bias_total + bias_sums[uint64(at)]
        _step(side, rule, row, total, bias_total)
