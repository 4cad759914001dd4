"""From an id's features to the vector that they predict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.comm import ALONE
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.features import Features
from grabi.data.ids import text_of
from grabi.models.embedding import Embedding

CONSTANT = "always"  # a feature of every id, for what all have in common
_NUMBER_SIZE, _OUTLIER = 0.25, 3.0  # a number's standard deviation, beside tags of length 1


@dataclass
class FeatureMap:
    """A linear map, whole on every rank.

    `table` has a row per feature: its values' `centre` and `scale`, and its `vector` and `bias`.
    Predicted vectors are given one `length`, in a model whose own vectors have one.
    """

    table: Embedding
    length: float | None = None

    @classmethod
    def for_features(cls, features: Features, trained: np.ndarray) -> "FeatureMap":
        """Choose and scale the features. Only `trained` ids count, so later ones change nothing."""
        counted = trained[features.rows] & features.is_primary
        names = pa.concat_arrays(
            [features.names.filter(counted), pa.array([CONSTANT], pa.large_string())]
        )
        directory, codes = Directory.of(ALONE, names, "string")
        codes, values, size = codes[:-1], features.values[counted], len(directory)
        pairs = np.unique(codes.astype(np.int64) * len(trained) + features.rows[counted])
        holders = np.bincount(pairs // len(trained), minlength=size)

        is_tag, entries = _are_tags(directory), np.bincount(codes, minlength=size).clip(1)
        centres = np.bincount(codes, values, size) / entries * ~is_tag
        spreads = np.sqrt(np.bincount(codes, (values - centres[codes]) ** 2, size) / entries)
        rarity = np.log((1 + trained.sum()) / (1 + holders)) + 1
        scales = np.where(is_tag, rarity, 1 / np.where(spreads > 0, spreads, np.inf))
        # What only one id has, such as its title, says nothing of any other.
        kept = (holders > 1) | np.asarray(pc.equal(directory.ids, CONSTANT))
        directory = Directory(ALONE, directory.ids.filter(kept), directory.keys[kept], "string")
        return cls(Embedding(directory, {"centre": centres[kept], "scale": scales[kept]}))

    @property
    def names_columns(self) -> bool:
        """Whether it was trained on several columns, whose names its features then bear."""
        return not pc.match_substring_regex(self.table.directory.ids, "^(=|number$)").true_count

    def matrix(self, features: Features) -> Any:
        """A sparse row per id: its `entries`, and a 1."""
        return self.entries(features) + self.constants(len(features.ids))

    def entries(self, features: Features) -> Any:
        """A sparse row per id: tags by TF-IDF at length 1, and standardized numbers."""
        import scipy.sparse

        directory, count = self.table.directory, len(features.ids)
        codes = directory.find(features.names)
        rows, values, codes = (c[codes != UNKNOWN] for c in (features.rows, features.values, codes))
        values = (values - self.table.columns["centre"][codes]) * self.table.columns["scale"][codes]
        is_tag, shape = _are_tags(directory)[codes], (count, len(directory))

        def sparse(values: np.ndarray, chosen: np.ndarray) -> Any:
            return scipy.sparse.csr_array((values[chosen], (rows[chosen], codes[chosen])), shape)

        tags = sparse(values, is_tag)
        lengths = np.sqrt(tags.power(2).sum(1))
        tags.data /= np.where(lengths > 0, lengths, 1).repeat(np.diff(tags.indptr))
        numbers = sparse(_NUMBER_SIZE * values.clip(-_OUTLIER, _OUTLIER), ~is_tag)
        return tags + numbers

    def constants(self, count: int) -> Any:
        """The rows of so many ids without features."""
        import scipy.sparse

        (column,) = self.table.directory.rows_of(text_of(CONSTANT))
        cells = np.ones(count), np.full(count, column), np.arange(count + 1)
        return scipy.sparse.csr_array(cells, (count, len(self.table.directory)))

    def with_weights(
        self, vectors: np.ndarray, biases: np.ndarray, length: float | None
    ) -> "FeatureMap":
        columns = self.table.columns | {
            "vector": np.ascontiguousarray(vectors),
            "bias": biases.copy(),
        }
        return FeatureMap(replace(self.table, columns=columns), length)

    def predicted(self, features: Features) -> dict[str, np.ndarray]:
        """The `vector` and `bias` of each id."""
        matrix = self.matrix(features)
        vectors = matrix @ self.table.vectors
        if self.length is not None:
            vectors *= self.length / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)
        return {"vector": vectors, "bias": matrix @ self.table.biases}


def _are_tags(directory: Directory) -> np.ndarray:
    return np.asarray(pc.match_substring(directory.ids, "="))
