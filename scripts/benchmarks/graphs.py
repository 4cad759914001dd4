"""The graphs that benchmarks run on."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import scipy.sparse

import grabi

FILES = {
    "ml-1m": "ml-1m/train.csv.gz",
    "gowalla": "graphs/gowalla.csv.gz",
    "dblp": "graphs/dblp.csv.gz",
    "walmart": "graphs/walmart.csv.gz",
}


def data_file(name: str) -> Path:
    if "GRABI_DATA" not in os.environ:
        raise SystemExit("Set GRABI_DATA to the folder of public data sets.")
    return Path(os.environ["GRABI_DATA"]) / FILES.get(name, name)


def edges_of(name: str) -> pa.Table:
    """user, item and rating. A graph without values gets planted ones."""
    from grabi.data.generators.planted import log_normal, planted_values

    if name == "10M":  # fixed, so that figures stay comparable
        return log_normal(70_000, 10_700, 10_000_000, sigmas=(1, 1.5), seed=0)
    table = pyarrow.csv.read_csv(data_file(name))
    users, items = table[0].to_numpy(), table[1].to_numpy()
    values = table[2].to_numpy() if table.num_columns > 2 else planted_values(users, items)
    return pa.table({"user": users, "item": items, "rating": values.astype(np.float32)})


@dataclass(eq=False)
class Split:
    train: pa.Table
    test: pa.Table

    @classmethod
    def of(cls, name: str) -> "Split":
        """ml-1m has its own test edges. Elsewhere 2% are held out, less those of unseen ids."""
        edges = edges_of(name)
        if name == "ml-1m":
            train, test = edges, edges_of("ml-1m/test.csv.gz")
        else:
            held = np.random.default_rng(0).random(len(edges)) < 0.02
            train, test = edges.filter(~held), edges.filter(held)
        known = [np.isin(test[side].to_numpy(), train[side].to_numpy()) for side in (0, 1)]
        return cls(train, test.filter(known[0] & known[1]))

    @cached_property
    def matrix(self) -> scipy.sparse.csr_matrix:
        users, items, *rest = (column.to_numpy() for column in self.train.columns)
        values = rest[0] if rest else np.ones(len(users))
        return scipy.sparse.csr_matrix((values, (users, items)), dtype=np.float32)

    @property
    def test_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.test["user"].to_numpy(), self.test["item"].to_numpy()

    def rmse(self, predicted: np.ndarray) -> float:
        clipped = predicted.clip(self.matrix.data.min(), self.matrix.data.max())
        return float(np.sqrt(np.mean(np.square(clipped - self.test["rating"].to_numpy()))))

    def rmse_of(self, model: "grabi.Model") -> float:
        return self.rmse(model.predict(*self.test_pairs))

    @cached_property
    def clicks(self) -> "Split":
        return Split(self.train.drop_columns("rating"), self.test)

    def vectors(self, model: "grabi.Model") -> list[np.ndarray]:
        """Both sides' vectors, in the rows of `matrix`."""
        sides = [np.zeros((count, model.algo.dim), np.float32) for count in self.matrix.shape]
        for rows, side in zip(sides, map(model.vectors, ("users", "items")), strict=True):
            flat = side["vector"].combine_chunks().flatten().to_numpy()
            rows[side["id"].to_numpy()] = flat.reshape(len(side), -1)
        return sides

    def misses(self, x: np.ndarray, y: np.ndarray) -> float:
        """1 − recall@20 of the users with test edges, by brute force."""
        import torch  # here, so that a peer's whole command does not load it

        users, items = self.test_pairs
        wanted = scipy.sparse.csr_matrix((np.ones(len(users)), (users, items)), self.matrix.shape)
        asked, recalls = np.unique(users), []
        for block in np.array_split(asked, 1 + len(asked) * len(y) // 2**22):
            scores = x[block] @ y.T
            scores[self.matrix[block].nonzero()] = -np.inf
            best, liked = torch.from_numpy(scores).topk(20).indices.numpy(), wanted[block]
            hits = liked[np.arange(len(block)).repeat(20), best.flatten()].reshape(-1, 20)
            recalls.append(hits.sum(1) / liked.sum(1))
        return 1 - float(np.concatenate(recalls).mean())
