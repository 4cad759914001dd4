"""The GPU back end: it launches the Triton kernels, and leaves dense products to torch."""

import functools
from collections.abc import Iterator

import torch
import triton
from torch import Tensor

from grabi.kernels.api import Cost, settled
from grabi.kernels.composed import solve_in_eigenbasis
from grabi.kernels.reference.backend import ReferenceBackend
from grabi.kernels.triton import conjugate, descent, passes, softmax
from grabi.kernels.triton.conjugate import HubState, Penalties
from grabi.kernels.triton.launch import interpreted, launch, over_rows
from grabi.kernels.triton.passes import Sums
from grabi.kernels.triton.schedule import INTERPRETED, Pieces, Schedule, Tuning
from grabi.kernels.triton.scorer import TritonScorer
from grabi.kernels.triton.tiles import Edges
from grabi.kernels.types import (
    Adjacency,
    Descending,
    Descent,
    Factors,
    Groups,
    LeastSquares,
    Residuals,
    Terms,
)


class TritonBackend(ReferenceBackend):
    name = "triton"

    def __init__(self, device: torch.device, tuning: Tuning | None = None) -> None:
        super().__init__(device, torch.float32)
        self.tuning = tuning or (INTERPRETED if interpreted() else Tuning())
        self.scorer, self.solver, self.descent = TritonScorer(device), self, self

    def edge_dots(self, adjacency: Adjacency, rows: Tensor, others: Tensor) -> Tensor:
        dots, schedule = self.empty(len(adjacency.neighbours)), self._schedule(adjacency)
        tables = adjacency.vertices, rows, adjacency.neighbours, others, dots
        for pieces in (schedule.hub_pieces, schedule.long, schedule.short):
            shape = self.tuning.shape(rows.shape[1], short=pieces is schedule.short)
            over_rows(passes.edge_dots, len(pieces.rows), pieces, *tables, **shape)
        return dots

    def neighbour_sum(self, adjacency: Adjacency, weights: Tensor, others: Tensor) -> Tensor:
        """Run the residuals kernel with `weights` as its targets and no score term."""
        sums = self.empty(len(adjacency), others.shape[1])
        edges = Edges.of(adjacency, Terms(weights, weights), Factors(others))._replace(weights=None)
        self._sum_rows(adjacency, Factors(others), edges, Sums(sums, None, None))
        return sums

    def scalar_sum(self, adjacency: Adjacency, numbers: Tensor) -> Tensor:
        schedule, sums = self._schedule(adjacency), self.empty(len(adjacency))
        partial = self.empty(len(schedule.hub_of_piece))
        for pieces in (schedule.hub_pieces, schedule.long, schedule.short):
            of_hubs = pieces is schedule.hub_pieces
            arguments = pieces, numbers, partial if of_hubs else sums, of_hubs
            over_rows(passes.scalar_sum, len(pieces.rows), *arguments, ROWS=self.tuning.rows)
        self._add_pieces(schedule, schedule.hubs, Sums(None, partial, None), Sums(None, sums, None))
        return sums

    def residuals(
        self,
        adjacency: Adjacency,
        terms: Terms,
        rows: Factors,
        others: Factors,
        summed: bool = True,
    ) -> Residuals:
        count, biased = len(adjacency), summed and rows.biases is not None
        vectors = self.empty(count if summed else 0, rows.vectors.shape[1])
        errors, costs = self.empty(count) if biased else None, self.empty(count)
        out = Sums(vectors if summed else None, errors, costs)
        self._sum_rows(adjacency, rows, Edges.of(adjacency, terms, others), out)
        return Residuals(Factors(vectors, errors), costs)

    def softmax_sums(
        self,
        rows: Tensor,
        weights: Tensor,
        groups: Groups,
        sharpness: float,
        products: str = "float32",
    ) -> tuple[Tensor, Tensor, Tensor]:
        (group_count, count, dim), logs = groups.others.shape, torch.empty_like(weights)
        row_sums, other_sums = torch.empty_like(rows), torch.empty_like(groups.others)
        inputs = rows, weights, groups.starts, groups.others, count, float(sharpness), logs
        width, tile = min(max(16, triton.next_power_of_2(dim)), 64), 64
        shape = {"MINE": tile, "THEIRS": 32, "D": dim, "WIDTH": width, "num_stages": 1}
        for function, length, out in (
            (softmax.sum_for_rows, groups.most_rows, row_sums),
            (softmax.sum_for_others, count, other_sums),
        ):
            programs = triton.cdiv(length, tile), group_count, triton.cdiv(dim, width)
            launch(function, programs, *inputs, out, **shape)
        return row_sums, other_sums, logs

    def least_squares(
        self,
        adjacency: Adjacency,
        problem: LeastSquares,
        rows: Factors,
        others: Factors,
        steps: int,
    ) -> Cost:
        gram, count, width = problem.gram, len(adjacency), rows.vectors.shape[1]
        if gram is not None and len(gram) > 1:
            solve = functools.partial(self.least_squares, adjacency, steps=steps)
            buffers = self.empty(count, width), self.empty(len(others.vectors), width)
            return solve_in_eigenbasis(
                self, solve, problem, rows.vectors[:count], others.vectors, *buffers
            )
        schedule, costs = self._schedule(adjacency), self.empty(count)
        edges, right_side = Edges.of(adjacency, problem.terms, others), problem.right_side
        penalties = Penalties(
            problem.penalties,
            gram,
            float(problem.bias_penalty),
            right_side.vectors if right_side else None,
            right_side.biases if right_side else None,
            *settled(torch.finfo(self.dtype)),
        )
        arguments = rows, edges, edges.without_constant_terms(), penalties, steps, costs
        for pieces, shape in self._single_piece_rows(schedule, width):
            over_rows(conjugate.solve_rows, len(pieces.rows), pieces, *arguments, **shape)
        self._solve_hubs(schedule, rows, edges, penalties, steps, costs)
        return costs.sum(dtype=torch.float64)

    def descend(
        self, mine: Descending, theirs: Descending, rule: Descent
    ) -> tuple[Factors, Factors, Cost]:
        """Sum both sides' gradients, and then step both. That takes two passes but no atomics."""
        sides = mine, theirs
        found = [
            self.residuals(side.adjacency, side.terms, side.rows, other.rows)
            for side, other in (sides, sides[::-1])
        ]
        rule, shape = Descent._make(map(float, rule)), self.tuning.shape(mine.rows.vectors.shape[1])
        for side, (sums, _) in zip(sides, found, strict=True):
            adjacency, state = side.adjacency, (side.rows, side.squares, side.degrees, side.masses)
            arguments = adjacency.starts, adjacency.vertices, *state, sums, rule
            over_rows(descent.step_rows, side.n_whole, *arguments, **shape)
        return (
            found[0].sums.part(slice(mine.n_whole, None)),
            found[1].sums.part(slice(theirs.n_whole, None)),
            found[0].costs.sum(dtype=torch.float64),
        )

    def _schedule(self, adjacency: Adjacency) -> Schedule:
        return adjacency.schedule(Schedule.of, self.tuning)

    def _single_piece_rows(self, schedule: Schedule, width: int) -> Iterator[tuple[Pieces, dict]]:
        """Yield the rows that are not hubs, long and then short, with their launch constants."""
        yield schedule.long, self.tuning.shape(width)
        yield schedule.short, self.tuning.shape(width, short=True)

    def _sum_rows(self, adjacency: Adjacency, rows: Factors, edges: Edges, out: Sums) -> None:
        schedule, inputs = self._schedule(adjacency), (adjacency.vertices, rows, edges)
        partial = self._sum_pieces(schedule.hub_pieces, *inputs, like=out)
        for pieces, shape in self._single_piece_rows(schedule, edges.others.shape[1]):
            over_rows(passes.residuals, len(pieces.rows), pieces, *inputs, out, False, **shape)
        self._add_pieces(schedule, schedule.hubs, partial, out)

    def _sum_pieces(
        self, pieces: Pieces, vertices: Tensor | None, rows: Factors, edges: Edges, like: Sums
    ) -> Sums:
        count, shape = len(pieces.rows), self.tuning.shape(edges.others.shape[1])
        partial = like.blank(count)
        over_rows(passes.residuals, count, pieces, vertices, rows, edges, partial, True, **shape)
        return partial

    def _add_pieces(self, schedule: Schedule, rows: Tensor, partial: Sums, out: Sums) -> None:
        shape = self.tuning.shape(1 if out.vectors is None else out.vectors.shape[1])
        over_rows(passes.add_pieces, len(rows), rows, schedule.hub_starts, partial, out, **shape)

    def _solve_hubs(
        self,
        schedule: Schedule,
        rows: Factors,
        edges: Edges,
        penalties: Penalties,
        steps: int,
        costs: Tensor,
    ) -> None:
        count, width = len(schedule.hubs), rows.vectors.shape[1]
        if not count:
            return
        r, p, sums = (self.empty(count, width) for _ in range(3))
        rb, pb, norms, tolerances, errors, edge_costs = (self.empty(count) for _ in range(6))
        state, hub_sums = HubState(r, rb, p, pb, norms, tolerances), Sums(sums, errors, edge_costs)
        in_order, shape = torch.arange(count, device=self.device), self.tuning.shape(width)

        def advance(pieces: Pieces, point: Factors, edges: Edges, first: bool) -> None:
            partial = self._sum_pieces(pieces, None, point, edges, like=hub_sums)
            self._add_pieces(schedule, in_order, partial, hub_sums)
            arguments = schedule.hubs, rows, hub_sums, penalties, state, costs, first
            over_rows(conjugate.step_hubs, count, *arguments, **shape)

        advance(schedule.hub_pieces, rows, edges, first=True)
        by_hub = schedule.hub_pieces._replace(rows=schedule.hub_of_piece)
        for _ in range(steps):
            advance(by_hub, Factors(p, pb), edges.without_constant_terms(), first=False)
