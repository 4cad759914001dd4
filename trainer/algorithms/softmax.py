"""Ranking by sampled softmax, in steps over the whole graph.

Vectors have length 1, and a score is their product over the temperature. For each edge, a user
pays `push` times the log of the mean exp(score) over a sample of the items, less the edge's own
score. So edges pull their ends together, and the sample pushes users and items apart.
"""

import torch
from torch import Tensor

from grabi.config.algorithms import Softmax
from grabi.data.hashing import salt
from grabi.kernels.api import RMSPROP_EPSILON, Cost
from grabi.kernels.types import Factors
from grabi.models.families.cosine import Cosine
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.grid import Grid, Side
from grabi.trainer.grid.sampling import Sampler

MEMORY = 0.98  # of a gradient's mean square. Momentum was tried, and gains nothing
WARM_RATE = 0.25  # of the usual rate, after a start from an earlier model


class SoftmaxSolver(Solver):
    advice = "Lower algo.rate, or scale the values down."

    def __init__(self, options: Softmax, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        users, items = grid.sides
        self.factors = {side.name: Factors(self.random_vectors(side, -1, 1)) for side in grid.sides}
        for side in grid.sides:
            self._normalize(side)
        self.squares = {side.name: side.zeros() for side in grid.sides}
        self.scalars = {"rate": options.rate}

        self.weights = {
            side.name: Cosine.edge_weights(options, self.scale, side.values, side.weights, torch)
            for side in grid.sides
        }
        edges = len(users.adjacency.neighbours)
        self.totals = users.scalar_sum(self.weights["users"].expand(edges).contiguous())
        #: What a user's edges count for. Busy users would otherwise decide the items' vectors.
        self.user_weights = users.zeros()
        users.owned(self.user_weights).copy_(
            self.totals.where(self.totals > 0, 1) ** -options.damping
        )
        users.sync(self.user_weights)
        (self.total,) = grid.sum_shares(
            users.vertex_share(users.owned(self.user_weights) * self.totals)
        )
        groups, size = options.sample(len(users.directory), len(items.directory))
        self.sampler = Sampler(grid, groups, size, options.products)

    def adopt(self, side: Side, known: Tensor, vectors: Tensor, biases: Tensor) -> None:
        lengths = side.row_dots(Factors(vectors), Factors(vectors))
        super().adopt(side, known & (lengths > 0), vectors, biases)
        self.scalars["rate"] = WARM_RATE * self.options.rate

    def epoch(self, number: int) -> Cost:
        """The loss is that of the epoch's last step, per unit of weight."""
        last = number * self.options.steps
        for step in range(last - self.options.steps + 1, last):
            self._step(step)
        return self._step(last, with_cost=True) / (self.total or 1)

    def _step(self, step: int, with_cost: bool = False) -> Cost:
        (users, items), options = self.grid.sides, self.options
        x, y = self.factors["users"].vectors, self.factors["items"].vectors
        user_weights, sharpness = users.owned(self.user_weights), 1 / options.temperature

        # A user's own weight is left out of its gradient, whose scale its step undoes anyway.
        x_gradient = users.neighbour_sum(self.weights["users"], y)
        y_gradient = items.neighbour_sum(self.weights["items"], x * self.user_weights[:, None])
        salts = [salt(self.seed, f"sample {side.name} {step}") for side in self.grid.sides]
        push = self.sampler.sampled_softmax(
            x, options.push * user_weights * self.totals, y, sharpness, salts
        )
        cost = push.cost
        if with_cost:  # the edges' part of it takes a pass over the users
            scores = users.kernels.row_dots(users.owned(x), x_gradient) * user_weights
            cost = cost - sharpness * scores.sum(dtype=torch.float64)

        users.blend_rows(
            x_gradient, 1, push.user_sums, -1 / user_weights[push.users], at=push.users
        )
        items.blend_rows(y_gradient, 1, push.item_sums, -1)
        self._rmsprop_step(users, x_gradient, step)
        self._rmsprop_step(items, y_gradient, step)
        return cost

    def _rmsprop_step(self, side: Side, gradient: Tensor, step: int) -> None:
        """One step of RMSprop along the sphere, with one mean square for a whole vector."""
        x = self.factors[side.name].vectors
        mine, squares = side.owned(x), side.owned(self.squares[side.name])
        if centres := self.centres.get(side.name):
            side.blend_rows(gradient, 1, side.owned(centres.vectors), self.options.feature_pull)
        left = 1 - (step - 1) / (self.options.epochs * self.options.steps)
        rate = self.scalars["rate"] * left**2 * (1 - MEMORY**step) ** 0.5

        if side.kernels.rmsprop and side.has_all_columns:
            side.kernels.rmsprop.step_on_sphere(mine, gradient, squares, MEMORY, rate)
            side.sync(x)
            return
        side.blend_rows(gradient, 1, mine, -side.row_dots(Factors(gradient), Factors(mine)))
        squares.lerp_(side.row_dots(Factors(gradient), Factors(gradient)), 1 - MEMORY)
        side.blend_rows(x, 1, gradient, rate * (squares + RMSPROP_EPSILON).rsqrt_())
        self._normalize(side)

    def _normalize(self, side: Side) -> None:
        x = self.factors[side.name].vectors
        mine = Factors(side.owned(x))
        side.blend_rows(x, side.row_dots(mine, mine).rsqrt_(), mine.vectors, 0)
        side.sync(x)

    def tables(self, side: Side) -> dict[str, Tensor]:
        """A user who likes nothing has learned nothing, and gets zeros."""
        tables = super().tables(side)
        if side.name == "users":
            tables["vector"] = side.owned(tables["vector"]) * (self.totals > 0)[:, None]
        return tables

    def state(self, side: Side) -> dict[str, Tensor]:
        return {
            "direction": self.factors[side.name].vectors,
            "squares": self.squares[side.name],
        }
