"""The top singular triplets, by thick-restarted block Lanczos on RᵀR or RRᵀ, whichever is smaller.

An epoch extends the kept Ritz vectors by a few blocks of D columns, and keeps the best again.
A user's vector is its row of U·Σ and an item's its row of V, so x·y is the rank-D approximation.
"""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grabi.base.errors import require
from grabi.config.algorithms import SVD
from grabi.kernels.api import Cost
from grabi.models.families.least_squares import weighted
from grabi.trainer.algorithms.base import Solver, edge_sum
from grabi.trainer.grid import Grid, Side

KEPT, ADDED = SVD.kept_blocks, SVD.added_blocks


class SVDSolver(Solver):
    _items: Tensor | None = None  # V, once it has been asked for

    def __init__(self, options: SVD, grid: Grid, seed: int) -> None:
        super().__init__(options, grid, seed)
        self.side, self.other = sorted(grid.sides, key=lambda side: len(side.directory))
        require(
            options.dim <= len(self.side.directory),
            f"algo.dim={options.dim} exceeds the {len(self.side.directory)} {self.side.name}, "
            "and there are no more singular values than that.",
        )
        self.cells = {side.name: weighted(side.values, side.weights) for side in grid.sides}
        self.baseline = edge_sum(grid.users, self.cells["users"], power=2)
        self.norm = math.sqrt(grid.sum_shares(self.baseline)[0]) or 1.0  # R is divided by it

        self.width, self.eps = len(self.side.columns.mine), torch.finfo(self.side.values.dtype).eps
        #: The kept Ritz vectors, the next block, and room for an epoch. Zero columns are unused.
        self.basis = self.side.values.new_zeros(self.side.n_owned, (KEPT + ADDED + 1) * self.width)
        self.blocks = self.basis.split(self.width, 1)
        # An unused column has the eigenvalue −1, so that it sorts below a true zero.
        self.scalars = {"eigenvalues": [-1.0] * (KEPT * options.dim)}
        self._start_from(self.random_vectors(self.side, -1, 1))

    def adopt(self, side: Side, known: Tensor, vectors: Tensor, biases: Tensor) -> None:
        if side is self.side:  # the noise keeps the block at full rank
            self._start_from(vectors + 1e-4 * self.random_vectors(side, -1, 1))

    def _start_from(self, vectors: Tensor) -> None:
        block = self.side.owned(vectors)
        self.scalars["used"] = self._orthonormalize(block)[1]
        self.blocks[KEPT].copy_(block)

    def epoch(self, number: int) -> Cost:
        side, dim, width = self.side, self.options.dim, self.width
        size, used, self._items = (KEPT + ADDED) * dim, self.scalars["used"], None
        projected = np.diag(self.scalars["eigenvalues"] + [0.0] * (ADDED * dim))
        basis, blocks = self.basis, self.blocks

        for step in range(KEPT, KEPT + ADDED):
            first, stop = step * dim, (step + 1) * dim
            image = self._product(side, self._product(self.other, blocks[step].contiguous()))
            blocks[step + 1].copy_(image)
            # But for rounding, an image overlaps only two blocks, unless it follows a restart.
            weights, following = self._orthonormalize(
                basis[:, : (step + 2) * width], overlapping=0 if step == KEPT else step - 1
            )
            projected[:stop, first:stop] = weights[:stop]
            np.fill_diagonal(projected[first + used : stop, first + used : stop], -1)
            used = following

        values, vectors = self._descending(projected)
        kept = basis.new_tensor(vectors[:, : KEPT * dim].copy())
        basis[:, : KEPT * width] = side.times(basis[:, :-width], kept)
        blocks[KEPT].copy_(blocks[-1])
        self.scalars = {"eigenvalues": values[: KEPT * dim].tolist(), "used": used}

        residuals = np.linalg.norm(weights[size:] @ vectors[-dim:, :dim], axis=0)
        enough = self.options.tol * values[:dim] + self.eps * values[0]
        self.converged = not side.on_any_rank((residuals > enough).any())
        return self.baseline * (1 - values[:dim].clip(0).sum()) / self.grid.edges

    def tables(self, side: Side) -> dict[str, Tensor]:
        self._items = self._signed_items() if self._items is None else self._items
        vectors = self._items
        if side.name == "users":
            vectors = side.neighbour_sum(self.cells["users"], *self.grid.items.replicated(vectors))
        return {"vector": vectors, "bias": side.zeros()}

    def _signed_items(self) -> Tensor:
        side, found = self.grid.items, self.blocks[0].contiguous()
        items = found if side is self.side else self._item_vectors(found)
        # Positive weights make the leading vector positive, and uneven ones avoid a tie.
        signs = torch.where(side.gram(side.random_rows(np.uint64(0), 1, 2), items)[0] < 0, -1, 1)
        return side.times(items, signs.to(items).diag())

    def state(self, side: Side) -> dict[str, Tensor]:
        return {"basis": self.basis[:, : (KEPT + 1) * self.width]} if side is self.side else {}

    def report(self) -> dict[str, Any]:
        shares = np.clip(self.scalars["eigenvalues"][: self.options.dim], 0, None)
        if not self.converged:
            self.grid.warn("svd stopped short of algo.tol. Raise algo.epochs.")
        if blurred := int((shares < 100 * self.eps * shares[0]).sum()):
            self.grid.warn(
                f"The last {blurred} singular values are zero, or too small beside the first "
                "for this dtype to resolve."
            )
        return {
            "singular_values": (np.sqrt(shares) * self.norm).tolist(),
            "relative_error": math.sqrt(max(0, 1 - shares.sum())) if shares.any() else 0.0,
        }

    def _product(self, side: Side, others: Tensor) -> Tensor:
        """R or Rᵀ, times the other side's owned rows."""
        other = self.other if side is self.side else self.side
        return side.neighbour_sum(self.cells[side.name], *other.replicated(others)).div_(self.norm)

    def _orthonormalize(self, basis: Tensor, overlapping: int = 0) -> tuple[np.ndarray, int]:
        """Make the last block an orthonormal basis of what it adds, padded with zeros.

        Returns the weights of all columns in the block as it was, and the number of new columns.
        The first pass starts at the block `overlapping`, and lifts weak directions, as the second
        does if any remain. Later ones remove the rounding that this magnified.
        """
        side, dim, block = self.side, self.options.dim, basis[:, -self.width :]
        size = basis.shape[1] // self.width * dim
        weights = np.eye(size, dim, dim - size)
        for attempt in itertools.count():
            skipped = 0 if attempt else overlapping
            some = basis[:, skipped * self.width :]
            gram = side.gram(some, block).cpu().double().numpy()
            overlap, own = gram[:-dim], gram[-dim:]
            squares, directions = self._descending(own - overlap.T @ overlap)  # by Pythagoras
            noise = self.eps * own.diagonal().max() + torch.finfo(block.dtype).tiny
            strong = squares > 0.1 * own.diagonal().max()
            lifting = attempt == 0 or (attempt == 1 and not strong.all())
            alive = lifting | (squares > 100 * max(noise, self.eps))
            lengths = np.sqrt(squares.clip(0) + noise * lifting) * alive
            turn = directions / np.where(lengths, lengths, np.inf)
            block.copy_(side.times(some, some.new_tensor(np.vstack([-overlap @ turn, turn]))))
            weights[skipped * dim : -dim] += overlap @ weights[-dim:]
            weights[-dim:] = (directions * lengths).T @ weights[-dim:]
            if not lifting and strong[alive].all():
                break
        return weights, int(alive.sum())

    def _item_vectors(self, users: Tensor) -> Tensor:
        """V = Rᵀ·U/σ. Where σ is 0, any direction that is orthogonal to the others will do."""
        items = self.grid.items
        shares = np.array(self.scalars["eigenvalues"][: self.options.dim])
        resolved = shares > 4 * self.eps * shares[0].clip(0)
        inverses = np.where(resolved, shares, np.inf) ** -0.5
        vectors = items.times(self._product(items, users), users.new_tensor(inverses).diag())
        if not resolved.all():
            random = items.owned(self.random_vectors(items, -1, 1))
            vectors += items.times(random, users.new_tensor(~resolved).diag())
        # Cholesky QR keeps their order. One pass is enough for vectors that are nearly right.
        clear = shares[-1] > math.sqrt(self.eps) * shares[0]
        for shift in (0,) if clear else (10 * self.eps * self.options.dim, 0, 0):
            gram = items.gram(vectors).cpu().double()
            gram.diagonal().mul_(1 + shift)
            upper = torch.linalg.cholesky(gram, upper=True)
            vectors = items.times(vectors, upper.inverse().to(vectors))
        return vectors

    def _descending(self, symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and eigenvectors, largest first. Small, so in float64 on the CPU.

        One rank decides, because another CPU might flip a vector's sign or turn equal ones.
        """
        require(np.isfinite(symmetric).all(), "The values are too large for svd. Scale them down.")
        found = self.grid.decide(
            lambda: np.vstack(np.linalg.eigh(symmetric, UPLO="U")),
            len(symmetric) + 1,
            len(symmetric),
        )[:, ::-1]
        return found[0], found[1:]
