"""The matrix that a regression sees of features: sparse for tags and words, dense for numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class FeatureMatrix:
    """A row for each id. `dense` holds the `dense_columns`, which are empty in `sparse`."""

    sparse: Any
    dense: np.ndarray
    dense_columns: np.ndarray
    #: A column of factors for the rows. It is applied in each product, to spare a copy of `dense`.
    row_scales: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.dense)

    def astype(self, kind: Any) -> "FeatureMatrix":
        dense = self.dense.astype(kind, copy=False)
        return replace(self, sparse=self.sparse.astype(kind), dense=dense)

    def __matmul__(self, weights: np.ndarray) -> np.ndarray:
        product = self.sparse @ weights
        if self.dense.size:
            product += self.dense @ weights[self.dense_columns]
        return product if self.row_scales is None else product * self.row_scales

    def transposed_times(self, rows: np.ndarray) -> np.ndarray:
        rows = rows if self.row_scales is None else rows * self.row_scales
        product = self.sparse.T @ rows
        product[self.dense_columns] = self.dense.T @ rows
        return product
