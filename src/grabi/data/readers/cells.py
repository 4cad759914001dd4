"""Check raw cells, typed or text, and convert them to ids, values and weights."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError
from grabi.config.data import Data
from grabi.data import ids

MAX_ID_BYTES = 4096
_TOO_LONG = f"longer than the limit of {MAX_ID_BYTES} bytes"

#: A number as a program writes it.
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
#: A number as people write it, with any decimal mark and any mark for thousands.
LOCAL_NUMBER = "^[+\\-\u2212]?(\\d[\\d.,' \u00a0\u202f]*|[.,]\\d+)([eE][+-]?\\d+)?$"
_SPACES = "[ \u00a0\u202f'\u2019]"
_FLOAT32 = pa.float32()
_PLAIN_IDS = (pa.IntegerArray, pa.LargeStringArray)
_is_local_number = re.compile(LOCAL_NUMBER).fullmatch

#: For "user" and "item", the words that stand for a blank id.
Blanks: TypeAlias = dict[str, list[str]]
#: R's word for a blank. Rows that have it are left out and counted, but stop no job.
_NOT_AVAILABLE = "NA"


class BadRows:
    """Collects the bad rows of a batch, and the reason why the first of them is bad."""

    mask: np.ndarray | None = None
    first, reason = 0, ""

    def add(self, mask: Any, explain: Callable[[int], str]) -> None:
        """Mark rows as bad. `explain` gives the reason for one of them."""
        mask = np.asarray(mask)
        if np.count_nonzero(mask):
            if self.mask is None or mask.argmax() < self.first:
                self.first = int(mask.argmax())
                self.reason = explain(self.first)
            self.mask = mask if self.mask is None else self.mask | mask


def is_text(cells: pa.Array) -> bool:
    """Whether a column is text. Readers give all text as large strings."""
    return isinstance(cells, pa.LargeStringArray)


def is_number(cell: str) -> bool:
    return bool(_is_local_number(cell))


def excerpt(cell: Any) -> str:
    """Quote a cell for a message. It is cut short, and control characters are escaped."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def parse_ids(cells: pa.Array, role: str, bad_rows: BadRows) -> pa.Array:
    """Return ids as integers or text. One that is missing, empty or too long is bad."""
    if not isinstance(cells, _PLAIN_IDS):
        is_float = pa.types.is_floating(cells.type)
        cells = ids.plain(pc.if_else(pc.is_nan(cells), None, cells) if is_float else cells)
    if cells.null_count:
        bad_rows.add(cells.is_null(), lambda _: f"the {role} id is missing")
    if is_text(cells):
        offsets, _ = ids.buffers(cells)
        lengths = offsets[1:] - offsets[:-1]
        bad_rows.add(
            (lengths == 0) | (lengths > MAX_ID_BYTES),
            lambda row: f"the {role} id is {_TOO_LONG if lengths[row] else 'empty'}",
        )
    return cells


def find_blanks(columns: dict[str, pa.Array], blanks: Blanks, bad_rows: BadRows) -> np.ndarray:
    """Mark the rows whose ids stand for a blank as bad. Return the rows to leave out anyway."""
    left_out = np.zeros(len(next(iter(columns.values()))), bool)
    for role, words in blanks.items():
        for word in words if is_text(columns[role]) else ():
            found = ids.to_numpy(pc.equal(columns[role], word).fill_null(False))
            if word == _NOT_AVAILABLE:
                left_out |= found
            else:
                reason = f"the {role} id is {word}, which stands for a blank"
                bad_rows.add(found, lambda _, reason=reason: reason)  # type: ignore[misc]
    return left_out


def parse_values(cells: pa.Array, decimal: str, bad_rows: BadRows, role: str = "value") -> pa.Array:
    """Return values or weights as float32. One that is not a finite number is bad."""
    try:
        values = parse_numbers(cells, decimal) if is_text(cells) else _to_float32(cells)
    except pa.ArrowException:
        raise GrabiError(
            f"{role.title()}s must be numbers, not {cells.type}. See data.{role}."
        ) from None

    def explain(row: int) -> str:
        cell = cells[row].as_py()
        if cell in (None, ""):
            return f"the {role} is empty (data.{role}=none ignores {role}s)"
        return f"the {role} {excerpt(cell)} is not a finite number"

    numbers = ids.to_numpy(values.fill_null(np.nan) if values.null_count else values)
    bad_rows.add(~np.isfinite(numbers), explain)
    return values


def _to_float32(cells: pa.Array) -> pa.Array:
    """Cast numbers. For a few rows, NumPy takes a fraction of the time of Arrow's cast."""
    if cells.null_count or not isinstance(cells, pa.IntegerArray | pa.DoubleArray):
        return cells.cast(_FLOAT32, safe=False)
    with np.errstate(over="ignore"):
        return ids.from_numpy(ids.to_numpy(cells).astype(np.float32))


def parse_events(
    cells: pa.Array, data: Data, bad_rows: BadRows, target_kinds: set[str]
) -> dict[str, pa.Array]:
    """Return each row's `weight`, and whether its kind of event is a `target`.

    The kinds of `data.target` that occur are added to `target_kinds`.
    """
    codes = ids.as_text(cells).fill_null("").dictionary_encode()
    kinds, indices = codes.dictionary.to_pylist(), ids.to_numpy(codes.indices)
    columns = {}
    if data.weights:
        weights = np.array([data.weights.get(kind, np.nan) for kind in kinds], np.float32)[indices]
        bad_rows.add(
            np.isnan(weights),
            lambda row: f"the event {excerpt(kinds[indices[row]])} has no weight in data.weights",
        )
        columns["weight"] = ids.from_numpy(weights)
    if data.target:
        target_kinds.update({*kinds} & {*data.target})
        targets = np.array([kind in data.target for kind in kinds], np.uint8)[indices]
        columns["target"] = ids.from_numpy(targets).cast(pa.bool_())
    return columns


def parse_numbers(text: pa.Array, decimal: str, kind: pa.DataType = _FLOAT32) -> pa.Array:
    """Parse text as floats, given its decimal mark. What is not a number becomes null."""
    if decimal == ".":
        try:
            return text.cast(kind)
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_trim_whitespace(text)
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
    return pc.if_else(pc.match_substring_regex(text, NUMBER), text, None).cast(kind)
