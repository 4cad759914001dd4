"""Rules as the user gives them, checked against their table of items. They know no model."""

import os
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import yaml

from grabi.base.errors import GrabiError, require, unknown
from grabi.base.text import public
from grabi.config.data import Data
from grabi.data.readers.side_tables import read_entities
from grabi.serving.rules.conditions import column_named, converted, passing
from grabi.storage.files import Location

_KEYS = ("items", "where", "max_per", "boost", "diversity", "novelty")


class Rules:
    """Rules for lists of items. `items` is a path or a table, with the items' ids first.

    `where` lists conditions that an item must meet, such as `[("stock", ">", 0)]`. `max_per` caps
    a column's values in one list, as in `{"family": 2}`. `boost` names a column of numbers to
    favour, or maps such columns to weights. `diversity` and `novelty` run from 0 to 1.

    Make them once: each model prepares them when it first gets them.
    """

    def __init__(
        self,
        items: Any = None,
        where: Any = None,
        max_per: dict[str, int] | None = None,
        boost: str | dict[str, float] | None = None,
        diversity: float = 0,
        novelty: float = 0,
    ) -> None:
        for name, value in (("diversity", diversity), ("novelty", novelty)):
            require(
                isinstance(value, Real) and 0 <= float(value) <= 1, f"{name} must be from 0 to 1."
            )
        self.diversity, self.novelty = float(diversity), float(novelty)
        require(
            items is not None or not (where or max_per or boost),
            "where, max_per and boost need a table in items.",
        )
        self.ids, columns = _read(os.fspath(items) if isinstance(items, os.PathLike) else items)
        #: For each row of the table: whether it passes, its group under each cap or −1, its boost.
        self.passes = passing(columns, where) if where else None
        self.caps, self.groups = _caps(columns, max_per or {}, len(self.ids))
        self.boosts = (
            _boosts(columns, {boost: 1} if isinstance(boost, str) else boost) if boost else None
        )

    @classmethod
    def read(cls, path: str) -> "Rules":
        """Read a YAML file with the same keys."""
        return cls(**cls.keys_in(path))

    @staticmethod
    def keys_in(path: str) -> dict[str, Any]:
        """Read the keys. A relative `items` starts at the file's folder, if it exists there."""
        try:
            keys = yaml.safe_load(Location.of(path).read())
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            raise GrabiError(f"rules={public(path)} is not YAML: {error}") from None
        require(isinstance(keys, dict), f"rules={public(path)} must have keys such as `where:`.")
        for key in keys.keys() - {*_KEYS}:
            raise unknown(f"key in {public(path)}:", str(key), _KEYS)
        if isinstance(items := keys.get("items"), str) and "://" not in items:
            beside = os.path.join(os.path.dirname(path), items)  # noqa: PTH118, PTH120
            keys["items"] = beside if Location.of(beside).exists() else items
        return keys


def _read(items: Any) -> tuple[pa.LargeStringArray, dict[str, pa.Array]]:
    if items is None:
        return pa.nulls(0, pa.large_string()), {}
    table = read_entities(items, "item", Data(), None, "the first column")
    require(table.names, "The rules' table of items needs a header.")
    counts = pc.value_counts(table.ids)
    repeated = counts.field(0).filter(pc.greater(counts.field(1), 1))
    if len(repeated):
        raise GrabiError(f"The rules' table has several rows for the item {repeated[0].as_py()!r}.")
    return table.ids, dict(zip(table.names or [], table.columns, strict=True))


def _caps(columns: dict[str, pa.Array], max_per: Any, rows: int) -> tuple[np.ndarray, np.ndarray]:
    require(
        isinstance(max_per, dict)
        and all(isinstance(cap, Integral) and int(cap) >= 1 for cap in max_per.values()),
        'max_per must map columns to whole numbers from 1, as in {"family": 2}.',
    )
    groups = np.empty((rows, len(max_per)), np.int32)
    for place, name in enumerate(max_per):
        codes = column_named(columns, name, "max_per").dictionary_encode().indices
        groups[:, place] = codes.fill_null(-1).to_numpy()
    return np.array([min(cap, 2**31) for cap in max_per.values()], np.int64), groups


def _boosts(columns: dict[str, pa.Array], boost: Any) -> np.ndarray:
    """A value counts by its rank, from 0 for the lowest to 1, so that no outlier takes it all."""
    require(
        isinstance(boost, dict)
        and all(isinstance(w, Real) and abs(w) <= 100 for w in boost.values()),  # type: ignore[operator]
        "boost must name a column, or map columns to weights from -100 to 100.",
    )
    total = 0.0
    for name, weight in boost.items():
        column = column_named(columns, name, "boost")
        if pc.is_in(
            pc.utf8_lower(column.cast(pa.string())), pa.array(["true", "false"])
        ).true_count:
            column = converted(column, pa.bool_(), name)
        values = converted(column, pa.float64(), name).to_numpy(zero_copy_only=False)
        ordered = np.sort(values[~np.isnan(values)])
        ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
        known = ranks[~np.isnan(values)]
        low, high = (known.min(), known.max()) if len(known) else (0, 0)
        shares = (ranks - low) / (high - low) if high > low else values > 0
        total = total + weight * np.where(np.isnan(values), 0, shares)
    return np.asarray(total)
