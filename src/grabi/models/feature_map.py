"""From an id's features to the vector that they predict."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import require
from grabi.base.notices import logger
from grabi.comm import ALONE
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.feature_columns import Column
from grabi.data.feature_layout import Layout
from grabi.data.features import Features
from grabi.data.ids import text_of
from grabi.data.readers.names import normalize_name
from grabi.models.embedding import Embedding
from grabi.models.feature_matrix import FeatureMatrix

CONSTANT = "always"  # a feature of every id, for what all have in common
_NUMBER_SIZE, _OUTLIER = 0.25, 3.0  # numeric features' weight, and the clip of their z-scores
_MOST_DESCRIBED = 30


@dataclass
class FeatureMap:
    """A linear map, whole on every rank.

    `table` has a row per feature: its values' `centre` and `scale`, and its `vector` and `bias`.
    In a model with unit vectors, predicted vectors are rescaled to the norm `length`.
    """

    table: Embedding
    layout: Layout
    length: float | None = None

    @classmethod
    def for_features(cls, features: Features, trained: np.ndarray) -> "FeatureMap":
        """Choose and scale the features. Only `trained` ids count, so later ones change nothing."""
        counted = trained[features.rows]
        others = pa.array([*features.number_names, CONSTANT], pa.large_string())
        names = pa.concat_arrays([_one_spelling(features.names.filter(counted)), others])
        directory, codes = Directory.of(ALONE, names, "string")
        codes, numbers = codes[: -len(others)], codes[-len(others) : -1]
        pairs = np.unique(codes.astype(np.int64) * len(trained) + features.rows[counted])
        holders = np.bincount(pairs // len(trained), minlength=len(directory))
        centres, scales = np.zeros(len(directory)), np.zeros(len(directory))
        scales[codes] = np.log((1 + trained.sum()) / (1 + holders[codes])) + 1
        holders[numbers], centres[numbers], spreads = _moments(features, trained)
        scales[numbers] = 1 / np.where(spreads > 0, spreads, np.inf)

        # What only one id has, such as its URL, says nothing of any other.
        kept = (holders > 1) | np.asarray(pc.equal(directory.ids, CONSTANT))
        directory = Directory(ALONE, directory.ids.filter(kept), directory.keys[kept], "string")
        table = Embedding(directory, {"centre": centres[kept], "scale": scales[kept]})
        return cls(table, features.layout)

    @classmethod
    def from_record(cls, table: Embedding, record: dict[str, Any]) -> "FeatureMap":
        if "layout" in record:
            return cls(table, Layout.from_record(record["layout"]), record["length"])
        names = [name for name in table.directory.ids.to_pylist() if name != CONSTANT]
        return cls(table, Layout.from_names(names), record["length"])

    def record(self) -> dict[str, Any]:
        """What a model's manifest says of it."""
        return {"length": self.length, "layout": self.layout.record(), **self.table.schema()}

    def tags(self, features: Features) -> Any:
        """A sparse row per id, by TF-IDF. Its tags have length 1, and so have its words."""
        import scipy.sparse

        directory = self.table.directory
        codes = self._rows_of_tags(features.names)
        rows, values, codes = (c[codes != UNKNOWN] for c in (features.rows, features.values, codes))
        values = values * self.table.columns["scale"][codes]
        worded = [column.prefix for column in self.layout.columns if column.kind == "words"]
        is_word = np.asarray(pc.is_in(self._prefixes(), pa.array(worded, pa.large_string())))[codes]

        def normalized(chosen: np.ndarray) -> Any:
            cells = values[chosen], (rows[chosen], codes[chosen])
            matrix = scipy.sparse.csr_array(cells, (len(features.ids), len(directory)))
            lengths = np.sqrt(matrix.power(2).sum(1))
            matrix.data /= np.where(lengths > 0, lengths, 1).repeat(np.diff(matrix.indptr))
            return matrix

        return normalized(~is_word) + normalized(is_word)

    @property
    def number_columns(self) -> np.ndarray:
        """The rows of `table` that are numbers, in the order of the layout."""
        names = [name for column in self.layout.columns for name in column.number_names]
        rows = self.table.directory.rows_of(pa.array(names, pa.large_string()))
        return rows[rows != UNKNOWN]

    def numbers(self, features: Features, rows: slice | np.ndarray) -> np.ndarray:
        """The standardized numbers of some ids, with a column for each of `number_columns`."""
        own, given = self.number_columns, features.numbers_at(rows)
        codes = self.table.directory.rows_of(pa.array(features.number_names, pa.large_string()))
        if not np.array_equal(codes, own):
            places = {code: place for place, code in enumerate(codes.tolist())}
            given = np.pad(given, [(0, 0), (0, 1)], constant_values=np.nan)
            given = given[:, [places.get(code, -1) for code in own.tolist()]]
        given -= self.table.columns["centre"][own]
        given *= _NUMBER_SIZE * self.table.columns["scale"][own]
        given[np.isnan(given)] = 0
        return given.clip(-_NUMBER_SIZE * _OUTLIER, _NUMBER_SIZE * _OUTLIER, out=given)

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
        return replace(self, table=replace(self.table, columns=columns), length=length)

    def predicted(self, features: Features) -> dict[str, np.ndarray]:
        """The `vector` and `bias` of each id."""
        count, size = len(features.ids), features.block_rows
        sparse, columns = self.tags(features) + self.constants(count), self.number_columns
        weights = np.column_stack([self.table.vectors, self.table.biases]).astype(np.float64)
        rows = np.empty((count, weights.shape[1]))
        for block in (slice(start, start + size) for start in range(0, count, size)):
            matrix = FeatureMatrix(sparse[block], self.numbers(features, block), columns)
            rows[block] = matrix @ weights
        vectors = rows[:, :-1]
        if self.length is not None:
            vectors *= self.length / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)
        return {"vector": vectors, "bias": rows[:, -1]}

    def check_later_table(self, features: Features, side: str) -> None:
        """Refuse a table that the model knows nothing of, and say what it cannot use of another."""
        is_known = self._rows_of_tags(features.names) != UNKNOWN
        own = {column.name for column in self.layout.columns}
        is_own = any(normalize_name(header) in own for header in features.headers)
        require(
            is_known.any() or features.numbers or is_own or not len(features.ids),
            "The model knows none of these features. Give the columns that it was trained with.",
        )
        for column, header in zip(features.layout.columns, features.headers, strict=True):
            if column.name not in own and column.kind == "unused":
                logger.info("Left out the column '%s', as %s.", header, column.reason)
        has_any = np.zeros(len(features.ids), bool)
        has_any[features.rows[is_known]] = True
        for table in features.numbers:
            has_any |= ~np.isnan(table[:, 0])
        if count := np.count_nonzero(~has_any):
            logger.warning(
                "The model knows no feature of %s of these %s, such as %r. A new one among them "
                "gets an average vector.",
                *(f"{count:,}", side, features.ids[int(has_any.argmin())].as_py()[:40]),
            )

    def describe(self, features: Features) -> list[str]:
        """Say what has become of each column of the table that the map was made for."""
        names, scales = self.table.directory.ids, self.table.columns["scale"]
        is_tag = pc.match_substring(names, "=")
        tags = Counter(self._prefixes().filter(is_tag).to_pylist())
        varying = {*names.filter(pc.and_not(scales > 0, is_tag)).to_pylist()}

        def fate(column: Column) -> str:
            count, numbers = tags[column.prefix], len(varying.intersection(column.number_names))
            match column.kind:
                case "unused":
                    return f"left out, as {column.reason}"
                case "weight":
                    return "the weight of each tag"
                case "tags" | "flags" | "words" if count:
                    unit = "word" if column.kind == "words" else "tag"
                    return f"{count:,} {unit}{'s' if count > 1 else ''}"
                case "tags" | "flags" | "words":
                    return "left out, as no two ids share a value"
                case _ if not numbers:
                    return "left out, as its values are all the same"
                case "vector":
                    return f"{numbers:,} numbers"
                case "levels" if count > 1:
                    return f"a number, and {count} tags"
            return "a date, as a number" if column.kind == "date" else "a number"

        fates = [fate(column) for column in self.layout.columns]
        if len(fates) <= _MOST_DESCRIBED:
            return [f"{name}: {fate}" for name, fate in zip(features.headers, fates, strict=True)]
        alike: dict[str, list[str]] = {}
        for header, text in zip(features.headers, fates, strict=True):
            alike.setdefault(text, []).append(header)
        return [f"{_listed(headers)}: {text}" for text, headers in alike.items()]

    def _rows_of_tags(self, names: pa.Array) -> np.ndarray:
        """Each tag's row of `table`, or UNKNOWN. A model of format 2 knows only exact spellings."""
        coded, own = names.dictionary_encode(), self.table.directory.ids
        spell = _folded if self.layout.is_complete else lambda names: names
        rows = pc.index_in(spell(coded.dictionary), spell(own)).fill_null(UNKNOWN)
        return rows.to_numpy()[coded.indices.to_numpy()]

    def _prefixes(self) -> pa.Array:
        return pc.list_element(pc.split_pattern(self.table.directory.ids, "=", max_splits=1), 0)


def _folded(names: pa.Array) -> pa.Array:
    """A form in which `Red`, `RED` and `red.` are equal, as are Unicode's ways to write `é`."""
    return pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(names, "NFKD")), ".")


def _one_spelling(names: pa.Array) -> pa.Array:
    """Give each tag its commonest spelling, or of several the first in the alphabet."""
    coded = names.dictionary_encode()
    spellings = pa.table({"name": coded.dictionary, "count": np.bincount(coded.indices.to_numpy())})
    order = pc.sort_indices(spellings, [("count", "descending"), ("name", "ascending")])
    folded = _folded(coded.dictionary)
    return (
        coded.dictionary.take(order)
        .take(pc.index_in(folded, folded.take(order)))
        .take(coded.indices)
    )


def _listed(headers: list[str]) -> str:
    more = f" and {len(headers) - 5:,} more columns" if len(headers) > 5 else ""
    return ", ".join(headers[:5]) + more


def _moments(features: Features, trained: np.ndarray) -> tuple[np.ndarray, ...]:
    """The count, the mean and the standard deviation of each number, over the `trained` ids."""
    rows, size = np.flatnonzero(trained), features.block_rows
    blocks = [rows[start : start + size] for start in range(0, len(rows), size)]
    counts, sums, squares = np.zeros((3, len(features.number_names)))
    for numbers in map(features.numbers_at, blocks):
        counts += np.count_nonzero(~np.isnan(numbers), axis=0)
        sums += np.nansum(numbers, axis=0)
    means = sums / counts.clip(1)
    for numbers in map(features.numbers_at, blocks):
        squares += np.nansum((numbers - means) ** 2, axis=0)
    spreads = np.sqrt(squares / counts.clip(1))
    return counts, means, np.where(spreads > 1e-12 * np.abs(means), spreads, 0)
