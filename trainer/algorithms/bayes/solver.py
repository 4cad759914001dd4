"""A sweep: draw the ratings' noise, then each side's prior and rows, and add them to the mean."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from grabi.config.algorithms import Bayes
from grabi.data.hashing import salt
from grabi.kernels.api import Cost
from grabi.kernels.types import Factors, LeastSquares, Terms
from grabi.models.families.ratings import BiasedRatings
from grabi.models.scale import Scale
from grabi.trainer.algorithms.base import Solver, ratings_scale
from grabi.trainer.algorithms.bayes.mean import RunningMean
from grabi.trainer.algorithms.bayes.priors import RowPrior
from grabi.trainer.algorithms.least_squares import half_step
from grabi.trainer.grid import Grid, Side

BURN_IN = 10  # sweeps that the mean leaves out, or a quarter of a shorter run
_WARM_DRAWS = 50  # what an earlier model counts for in the mean
_USUAL_RATINGS = (
    8  # a user's noise is judged as if they also had so many ratings of the usual noise
)


class BayesSolver(Solver):
    keeps_its_basis = False
    carried = ("variance",)

    def __init__(self, options: Bayes, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        self.scale = ratings_scale(grid)
        self.scalars = {"draws": 0, "warm": False, "offset": 0.0, "unknown": [1.0, 1.0]}
        size, (users, items) = options.dim**-0.5, grid.sides
        self.factors = {
            side.name: Factors(self.random_vectors(side, -size, size), side.zeros())
            for side in grid.sides
        }
        self.priors = {
            side.name: RowPrior(side, other, options.prior_steps, seed)
            for side, other in ((users, items), (items, users))
        }
        self.mean = RunningMean(grid)
        self.variances = {side.name: side.zeros() for side in grid.sides}
        self._unexplained: dict[str, Tensor] = {}
        self._new_rows: dict[str, Tensor] = {}

        self.terms, self.masses = {}, {}
        for side in grid.sides:
            terms = BiasedRatings.edge_terms(
                options, self._standard, side.values, side.weights, torch
            )
            self.terms[side.name] = Terms(*terms)
            edges = len(side.adjacency.neighbours)
            self.masses[side.name] = side.scalar_sum(terms[1].expand(edges).contiguous())
        targets = self.terms["users"].targets
        self.squares = users.scalar_sum(targets * self._standard.standardized(users.values))
        (self.mass,) = grid.sum_shares(users.vertex_share(self.masses["users"]))

    @property
    def scale(self) -> Scale:
        """The stored vectors and biases are centred, and what they share is in the mean rating."""
        standard, scalars = self._standard, self.scalars
        mean = standard.mean + standard.scale * scalars["offset"]
        return replace(standard, mean=mean, unknown_variances=scalars["unknown"])

    @scale.setter
    def scale(self, standard: Scale) -> None:
        self._standard = standard

    def epoch(self, number: int) -> Cost:
        """The loss is the squared error of the draw that the sweep starts from."""
        (users, items), x, y = self.grid.sides, self.factors["users"], self.factors["items"]
        errors = (self.squares + users.cost_sum(self.terms["users"], x, y)).clamp(min=0)
        (total,) = self.grid.sum_shares(share := users.vertex_share(errors))
        random = np.random.default_rng(salt(self.seed, f"noise {number}"))
        noise = (1 + total / 2) / random.standard_gamma(1 + self.mass / 2)

        precisions, gains = {}, {}
        for side, other in ((users, items), (items, users)):
            rows, features = self._rows(side), self.centres.get(side.name)
            predicted = self._rows(side, features) if features else 0
            centres, precisions[side.name] = self.priors[side.name].draw(rows - predicted, number)
            prior = centres + predicted, precisions[side.name]
            gains[side.name] = self.draw_rows(side, other, *prior, noise, number)
            if side.name in self.centres or number == 1:
                self._unexplained[side.name] = self._rows(side) - centres

        burning = not self.scalars["warm"] and number <= 1 + min(BURN_IN, self.options.epochs // 4)
        self.scalars["draws"] = 1 if burning else self.scalars["draws"] + 1
        own_noise = (errors + _USUAL_RATINGS * noise) / (self.masses["users"] + _USUAL_RATINGS)
        self._add_to_mean(precisions, gains, noise, own_noise, 1 / self.scalars["draws"])
        return share / self.grid.edges

    def draw_rows(
        self, side: Side, other: Side, centres: Tensor, precisions: Tensor, noise: float, sweep: int
    ) -> Tensor:
        """Draw each row by solving for it with noisy targets and centres. Return the `_gains`."""
        targets, weights = self.terms[side.name]
        jitter = side.normal_edges(other, salt(self.seed, f"ratings of {side.name} {sweep}"))
        targets = torch.addcmul(targets, jitter, (noise * weights).sqrt(), out=jitter)
        draws = side.normal_rows(salt(self.seed, f"centres of {side.name} {sweep}"))
        penalties = noise * precisions
        pulls = penalties * (centres + draws / precisions.sqrt())
        # Scaling the columns gives a typical row's system an even diagonal, so that few steps do.
        gains = self._gains(other)
        scales = (gains + penalties * (len(side.directory) / self.mass))[:-1].sqrt()
        problem = LeastSquares(
            Terms(targets, weights),
            penalties=side.zeros(),
            bias_penalty=float(penalties[-1]),
            gram=(penalties[:-1] / scales**2)[None],
            right_side=Factors(pulls[:, :-1] / scales, pulls[:, -1].contiguous()),
        )
        x, y = self.factors[side.name], self.factors[other.name]
        scaled = torch.div(y.vectors, scales, out=other.kernels.empty(*y.vectors.shape))
        x.vectors.mul_(scales)
        half_step(side, problem, x, Factors(scaled, y.biases), self.options.cg_steps)
        x.vectors.div_(scales)
        return gains

    def _gains(self, other: Side) -> Tensor:
        """The mean square by which an edge's score moves with each column of the opposite side."""
        gains = other.column_sums(self._rows(other) ** 2 * self.masses[other.name][:, None])
        gains[-1] = self.mass
        return gains / self.mass

    def _add_to_mean(
        self,
        precisions: dict[str, Tensor],
        all_gains: dict[str, Tensor],
        noise: float,
        own_noise: Tensor,
        share: float,
    ) -> None:
        sides, rows = self.grid.sides, {side.name: self._rows(side) for side in self.grid.sides}
        means = {
            side.name: side.column_sums(rows[side.name]) / len(side.directory) for side in sides
        }
        centred = {name: rows[name] - means[name] for name in rows}
        # The variances of unknown ids are the mean of this run alone.
        unknown, own_share = [], 1 / (1 / share - _WARM_DRAWS * self.scalars["warm"])
        for side, other in (sides, sides[::-1]):
            gains = all_gains[side.name]
            # A row's columns share its ratings, so each sees the others' variance as more noise.
            evidence, variances = (
                self.masses[side.name][:, None] * gains,
                torch.zeros_like(gains[:1]),
            )
            for _ in range(2):
                known = precisions[side.name] + evidence / (noise + variances[:, None])
                variances = side.row_sums(gains / known)
            spreads = side.column_sums(centred[side.name] ** 2) / len(side.directory)
            unknown.append(float(side.all_columns(gains * spreads).sum()))
            variances += own_noise if side is sides[0] else 0
            known = side.owned(self.variances[side.name])
            known.copy_(torch.where(known > 0, known.lerp(variances, share), variances))

            theirs = means[other.name].clone()
            theirs[-1] = 1
            centred[side.name][:, -1] = side.row_sums(centred[side.name] * theirs)
            if (new := self._new_rows.pop(side.name, None)) is not None:
                vectors, biases = map(side.owned, self.mean.factors[side.name].tensors)
                vectors[new], biases[new] = (
                    centred[side.name][new, :-1],
                    centred[side.name][new, -1],
                )
        self.mean.add(centred, share)

        x, y = (side.all_columns(means[side.name]) for side in sides)
        offset, unknown[0] = float(x[:-1] @ y[:-1] + x[-1] + y[-1]), unknown[0] + noise
        scalars = self.scalars
        scalars["offset"] += share * (offset - scalars["offset"])
        scalars["unknown"] = [
            a + own_share * (b - a) for a, b in zip(scalars["unknown"], unknown, strict=True)
        ]

    def _rows(self, side: Side, factors: Factors | None = None) -> Tensor:
        """The owned rows of the draw, or of other `factors`, with the biases as a last column."""
        vectors, biases = map(side.owned, (factors or self.factors[side.name]).tensors)
        return torch.cat([vectors, biases[:, None]], 1)

    def tables(self, side: Side) -> dict[str, Tensor]:
        vectors, biases = self.mean.factors[side.name].tensors
        return {"vector": vectors, "bias": biases, "variance": self.variances[side.name]}

    def followed(self, side: Side) -> dict[str, Tensor]:
        rows = self._unexplained[side.name]
        return {"vector": rows[:, :-1].contiguous(), "bias": rows[:, -1].contiguous()}

    def state(self, side: Side) -> dict[str, Tensor]:
        vectors, biases = self.factors[side.name].tensors
        effects = next(prior.effects for prior in self.priors.values() if prior.other is side)
        drawn = {"drawn_vector": vectors, "drawn_bias": biases}
        return (
            self.tables(side) | drawn | {"effect": effects[:, :-1], "bias_effect": effects[:, -1]}
        )

    def adopt(self, side: Side, known: Tensor, vectors: Tensor, biases: Tensor) -> None:
        """The earlier model starts the mean too. New rows join it with their first draw."""
        super().adopt(side, known, vectors, biases)
        for table, earlier in zip(
            self.mean.factors[side.name].tensors, (vectors, biases), strict=True
        ):
            table[known] = earlier[known]
        self._new_rows[side.name] = ~side.owned(known)
        self.scalars |= {"draws": _WARM_DRAWS, "warm": True}
