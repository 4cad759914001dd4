"""The top singular triplets, by thick-restarted block Lanczos on RᵀR or RRᵀ, whichever is smaller.

An epoch extends the kept Ritz vectors by a few blocks of D columns, and keeps the best again.
A user's vector is its row of U·Σ and an item's its row of V, so x·y is the rank-D approximation.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from grabi.partition.errors import require
from grabi.partition.notices import notify
from grabi.trainer.algorithms.base import Solver, constant, edge_sum
from grabi.trainer.algorithms.options import SVD
from grabi.trainer.grid import Grid, Side
from grabi.trainer.kernels.types import LeastSquares, Terms
from grabi.trainer.model.scale import Scale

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
        self.baseline = edge_sum(grid.users, grid.users.values, power=2)
        self.norm = math.sqrt(grid.total(self.baseline)[0]) or 1.0  # R is divided by it

        self.width, self.eps = len(self.side.columns.mine), torch.finfo(self.side.values.dtype).eps
        start, used = self._orthonormal(self.random_vectors(self.side, -1, 1)[: self.side.masters])
        #: The kept Ritz vectors, and then the block that comes next. Zero columns are unused.
        self.basis = torch.cat([start.new_zeros(len(start), KEPT * self.width), start], 1)
        # An unused column has the eigenvalue −1, so that it sorts below a true zero.
        self.numbers = {"eigenvalues": [-1.0] * (KEPT * options.dim), "used": used}

    @staticmethod
    def problem(options: SVD, scale: Scale, values: Tensor, degrees: Tensor) -> LeastSquares:
        return LeastSquares(Terms(values, weights=constant(0, values)), penalties=0 * degrees)

    def adopt(self, side: Side, known: Tensor, vectors: Tensor, biases: Tensor) -> None:
        if side is self.side:  # the noise keeps the block at full rank
            start = (vectors + 1e-4 * self.random_vectors(side, -1, 1))[: side.masters]
            self.basis[:, KEPT * self.width :], self.numbers["used"] = self._orthonormal(start)

    def epoch(self, number: int) -> float:
        side, dim, width = self.side, self.options.dim, self.width
        size, self._items = (KEPT + ADDED) * dim, None
        projected = torch.zeros(size, size, dtype=torch.float64, device="cpu")
        projected.diagonal()[: KEPT * dim] = projected.new_tensor(self.numbers["eigenvalues"])
        basis = self.basis.new_empty(len(self.basis), (KEPT + ADDED) * width)
        basis[:, : KEPT * width], block = self.basis.split([KEPT * width, width], 1)
        used = self.numbers["used"]

        for step in range(KEPT + 1, KEPT + ADDED + 1):
            basis[:, (step - 1) * width : step * width] = block
            known = basis[:, : step * width]
            image = self._product(side, self._product(self.other, block.contiguous()))
            overlap = side.gram(known, image)
            image -= side.times(known, overlap)
            leftover = side.gram(image)
            projected[: step * dim, (step - 1) * dim : step * dim] = overlap.cpu()
            projected.diagonal()[(step - 1) * dim + used : step * dim] = -1
            block, used = self._orthonormal(image, known, leftover)

        values, vectors = _descending(projected)
        kept = vectors[:, : KEPT * dim]
        self.basis = torch.cat([side.times(basis, kept.to(basis)), block], 1)
        self.numbers = {"eigenvalues": values[: KEPT * dim].tolist(), "used": used}

        last = kept[-dim:, :dim]
        residuals = (last * (leftover.cpu().double() @ last)).sum(0).clamp(min=0).sqrt()
        self.converged = bool(
            (residuals <= self.options.tol * values[:dim] + self.eps * values[0]).all()
        )
        return self.baseline * (1 - values[:dim].clamp(min=0).sum().item()) / self.grid.edges

    def tables(self, side: Side) -> dict[str, Tensor]:
        self._items = self._signed_items() if self._items is None else self._items
        vectors = self._items
        if side.name == "users":
            vectors = side.neighbour_sum(side.values, *self.grid.items.spread(vectors))
        return {"vector": vectors, "bias": side.zeros()}

    def _signed_items(self) -> Tensor:
        side, found = self.grid.items, self.basis[:, : self.width].contiguous()
        items = found if side is self.side else self._item_vectors(found)
        # Positive weights make the leading vector positive, and uneven ones avoid a tie.
        signs = torch.where(side.gram(side.random_rows(np.uint64(0), 1, 2), items)[0] < 0, -1, 1)
        return side.times(items, signs.to(items).diag())

    def state(self, side: Side) -> dict[str, Tensor]:
        return {"basis": self.basis} if side is self.side else {}

    def report(self) -> dict[str, Any]:
        shares = np.clip(self.numbers["eigenvalues"][: self.options.dim], 0, None)
        world = self.grid.world
        if not self.converged:
            notify(world, "svd stopped short of algo.tol. Raise algo.epochs.", warning=True)
        if blurred := int((shares < 100 * self.eps * shares[0]).sum()):
            notify(
                world,
                f"The last {blurred} singular values are zero, or too small beside the first "
                "for this dtype to resolve.",
                warning=True,
            )
        return {
            "singular_values": (np.sqrt(shares) * self.norm).tolist(),
            "relative_error": math.sqrt(max(0, 1 - shares.sum())) if shares.any() else 0.0,
        }

    def _product(self, side: Side, others: Tensor) -> Tensor:
        """R or Rᵀ, times the other side's masters' rows."""
        other = self.other if side is self.side else self.side
        return side.neighbour_sum(side.values, *other.spread(others)).div_(self.norm)

    def _orthonormal(
        self, block: Tensor, known: Tensor | None = None, gram: Tensor | None = None
    ) -> tuple[Tensor, int]:
        """An orthonormal basis of what `block` adds to `known`, padded with zeros, and its size.

        The first pass lifts weak directions. Later ones remove the rounding that it magnified.
        """
        side = self.side
        squares, directions = _descending(side.gram(block) if gram is None else gram)
        floor = self.eps * squares[0] + torch.finfo(block.dtype).tiny
        block = side.times(block, (directions * (squares.clamp(min=0) + floor).rsqrt()).to(block))
        while True:
            if known is not None:
                block -= side.times(known, side.gram(known, block))
            squares, directions = _descending(side.gram(block))
            alive = squares > 100 * self.eps
            block = side.times(
                block, (directions * torch.where(alive, squares.rsqrt(), 0)).to(block)
            )
            if (squares[alive] > 0.1).all():
                return block, int(alive.sum())

    def _item_vectors(self, users: Tensor) -> Tensor:
        """V = Rᵀ·U/σ. Where σ is 0, any direction that is orthogonal to the others will do."""
        items = self.grid.items
        shares = torch.tensor(
            self.numbers["eigenvalues"][: self.options.dim], dtype=torch.float64, device="cpu"
        )
        resolved = shares > 4 * self.eps * shares[0].clamp(min=0)
        vectors = items.times(
            self._product(items, users), torch.where(resolved, shares.rsqrt(), 0).diag().to(users)
        )
        if not resolved.all():
            vectors += items.times(
                self.random_vectors(items, -1, 1)[: items.masters], (~resolved).to(users).diag()
            )
        for shift in (10 * self.eps * self.options.dim, 0, 0):  # Cholesky QR keeps their order
            gram = items.gram(vectors).cpu().double()
            gram.diagonal().mul_(1 + shift)
            upper = torch.linalg.cholesky(gram, upper=True)
            vectors = items.times(vectors, upper.inverse().to(vectors))
        return vectors


def _descending(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, largest first. Small, so in float64 on the CPU."""
    matrix = symmetric.cpu().double()
    require(matrix.isfinite().all(), "The values are too large for svd. Scale them down.")
    values, vectors = torch.linalg.eigh(matrix, UPLO="U")
    return values.flip(0), vectors.flip(1)
