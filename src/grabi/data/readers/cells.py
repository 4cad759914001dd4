"""From raw cells, typed or text, to ids, values and times."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data import ids

MAX_ID_BYTES = 4096

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_SPACES = "[ \u00a0\u202f'\u2019]"


class Faults:
    """The bad rows of a batch, and what is wrong with the first."""

    def __init__(self, length: int) -> None:
        self.rows: np.ndarray | None = None
        self.first, self.reason = length, ""

    def add(self, rows: Any, explain: Callable[[int], str]) -> None:
        rows = np.asarray(rows)
        if rows.any():
            self.rows = rows if self.rows is None else self.rows | rows
            if rows.argmax() < self.first:
                self.first = int(rows.argmax())
                self.reason = explain(self.first)


def is_text(cells: pa.Array) -> bool:
    return cells.type in (pa.string(), pa.large_string(), pa.string_view())


def shown(cell: Any) -> str:
    """A cell for an error message: short, and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def parse_ids(cells: pa.Array, role: str, faults: Faults) -> pa.Array:
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    cells = ids.plain(cells)
    if cells.null_count:
        faults.add(cells.is_null(), lambda _: f"the {role} id is missing")
    if is_text(cells):
        lengths = pc.binary_length(cells)
        lengths = ids.to_numpy(lengths.fill_null(1) if lengths.null_count else lengths)
        faults.add(lengths == 0, lambda _: f"the {role} id is empty")
        too_long = f"the {role} id is longer than the limit of {MAX_ID_BYTES} bytes"
        faults.add(lengths > MAX_ID_BYTES, lambda _: too_long)
    return cells


def parse_values(cells: pa.Array, decimal: str, faults: Faults) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    try:
        values = (
            parse_numbers(cells, decimal) if is_text(cells) else cells.cast("float32", safe=False)
        )
    except pa.ArrowException:
        raise GrabiError(f"Values must be numbers, not {cells.type}. See data.value.") from None

    def explain(row: int) -> str:
        cell = cells[row].as_py()
        if cell in (None, ""):
            return "the value is empty (data.value=none ignores values)"
        return f"the value {shown(cell)} is not a finite number"

    faults.add(
        ~np.isfinite(ids.to_numpy(values.fill_null(np.nan) if values.null_count else values)),
        explain,
    )
    return values


def parse_events(cells: pa.Array, data: Data, faults: Faults, met: set[str]) -> dict[str, pa.Array]:
    """Each row's `weight`, and whether its kind is a `target`. Such kinds join `met`."""
    coded = ids.as_text(cells).fill_null("").dictionary_encode()
    kinds, places = coded.dictionary.to_pylist(), ids.to_numpy(coded.indices)
    columns = {}
    if data.weights:
        weights = np.array([data.weights.get(kind, np.nan) for kind in kinds], np.float32)[places]
        faults.add(
            np.isnan(weights),
            lambda row: f"the event {shown(kinds[places[row]])} has no weight in data.weights",
        )
        columns["weight"] = ids.from_numpy(weights)
    if data.target:
        met.update({*kinds} & {*data.target})
        targets = np.array([kind in data.target for kind in kinds], np.uint8)[places]
        columns["target"] = ids.from_numpy(targets).cast(pa.bool_())
    return columns


def parse_numbers(text: pa.Array, decimal: str) -> pa.Array:
    """Nulls stand for what is not a number."""
    if decimal == ".":
        try:
            return text.cast("float32")
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_trim_whitespace(text.cast(pa.large_string()))
    for word, number in (("true", "1"), ("false", "0")):
        text = pc.replace_substring_regex(text, f"(?i)^{word}$", number)
    point, group = re.escape(decimal), "," if decimal == "." else r"\."
    grouped = pc.match_substring_regex(
        text, rf"^\D?[1-9]\d{{0,2}}(({group}|{_SPACES})\d{{3}})+({point}\d*)?$"
    )
    text = pc.if_else(grouped, pc.replace_substring_regex(text, f"{group}|{_SPACES}", ""), text)
    if decimal == ",":  # a dot that is left is no decimal point in this file
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    text = pc.replace_substring(text, "\u2212", "-")
    return pc.if_else(pc.match_substring_regex(text, NUMBER), text, None).cast("float32")
