"""Which rows of a table pass a `where`. A condition is data, and is never evaluated as code."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require, unknown
from grabi.data.readers.cells import is_text

_COMPARISONS = {
    **dict.fromkeys(("=", "=="), pc.equal),
    "!=": pc.not_equal,
    "<": pc.less,
    "<=": pc.less_equal,
    ">": pc.greater,
    ">=": pc.greater_equal,
}
_ORDERINGS = ("<", "<=", ">", ">=")
_OPERATORS = [*_COMPARISONS, "in", "not in"]
_EXAMPLE = 'a list of conditions such as ("stock", ">", 0)'


def passing(columns: dict[str, pa.Array], where: Any) -> np.ndarray:
    """All conditions of a list must hold. Of a list of such lists, one must, as in Parquet."""
    require(_is_list(where) and all(map(_is_list, where)), f"where must be {_EXAMPLE}.")
    alternatives = where if where[0] and _is_list(where[0][0]) else [where]
    require(all(alternatives), f"where must be {_EXAMPLE}.")
    return np.any([np.all([_holds(columns, c) for c in some], 0) for some in alternatives], 0)


def column_named(columns: dict[str, pa.Array], name: Any, rule: str) -> pa.Array:
    """A column of the items, in which blank text is null."""
    if not (isinstance(name, str) and name in columns):
        raise unknown(f"column in {rule}:", str(name), columns)
    column = columns[name]
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    require(not pa.types.is_nested(column.type), f"{rule} cannot use {name!r}, which holds lists.")
    if is_text(column):
        column = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
        return pc.if_else(pc.equal(column, ""), None, column)
    return (
        pc.if_else(pc.is_nan(column), None, column) if pa.types.is_floating(column.type) else column
    )


def converted(column: pa.Array, kind: pa.DataType, name: str) -> pa.Array:
    try:
        return column.cast(kind, safe=False)
    except pa.ArrowException as error:
        raise GrabiError(f"A rule needs the column {name!r} as {kind}. {error}") from None


def _holds(columns: dict[str, pa.Array], condition: Any) -> np.ndarray:
    """A blank cell meets no condition."""
    require(_is_list(condition) and len(condition) == 3, f"where must be {_EXAMPLE}.")
    name, operator, value = condition
    if operator not in _OPERATORS:
        raise unknown("operator in where:", str(operator), _OPERATORS)
    cells, takes_several = column_named(columns, name, "where"), operator not in _COMPARISONS
    require(
        isinstance(value, list | tuple | set | frozenset | np.ndarray) == takes_several,
        f"In where, {operator!r} takes {'a list of values' if takes_several else 'one value'}.",
    )
    values = _as_array([*value] if takes_several else [value], name)
    if operator in _ORDERINGS and _are_numbers(cells) and _are_numbers(values):
        cells, values = cells.cast(pa.float64()), values.cast(pa.float64())  # as YAML's 1e3 is text
    if len(values):
        # Text is compared as the column's own type, so that "2024-01-31" can be a date.
        is_typed = is_text(values) and (pa.types.is_temporal(cells.type) or _is_number(cells))
        kind = (
            cells.type
            if is_typed or (pa.types.is_floating(cells.type) and _is_number(values))
            else values.type
        )
        kind = pa.float64() if pa.types.is_integer(kind) else kind
        cells, values = converted(cells, kind, name), converted(values, kind, name)
    if takes_several:
        found = pc.is_in(cells, values.cast(cells.type))
        holds = pc.and_(pc.is_valid(cells), found if operator == "in" else pc.invert(found))
    else:
        holds = _COMPARISONS[operator](cells, values[0])
    return holds.fill_null(False).to_numpy(zero_copy_only=False)


def _as_array(values: list[Any], name: str) -> pa.Array:
    kinds = (
        (bool | np.bool_, pa.bool_(), bool),
        (Real, pa.float64(), float),
        (str, pa.large_string(), str),
        (datetime.date, pa.timestamp("us"), lambda day: datetime.datetime.fromisoformat(str(day))),
    )
    for python, arrow, convert in kinds:
        if all(isinstance(value, python) for value in values):
            return pa.array(map(convert, values), arrow) if values else pa.nulls(0)
    raise GrabiError(f"where must compare {name!r} with numbers, text, dates, or true or false.")


def _are_numbers(column: pa.Array) -> bool:
    """Whether it is text that holds only numbers."""
    pattern = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
    return is_text(column) and not pc.match_substring_regex(column, pattern).false_count


def _is_number(column: pa.Array) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)
