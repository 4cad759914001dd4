"""Decide which of a column's ids are spellings of one id, and which stand for a blank.

It goes by all the distinct ids of the column, so that blocks, files and ranks change nothing.
All ranks must call each function.
"""

import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError
from grabi.data.directory import Directory
from grabi.data.ids import UNTYPED, text_of, to_numpy
from grabi.data.spellings import INTEGER, NUMBER, matching, plain_forms, plain_text

_ALWAYS_BLANK = "\\N"
_NULL_WORDS = [
    *(_ALWAYS_BLANK, "NULL", "null", "Null"),
    *("None", "NaN", "nan", "NA", "N/A", "#N/A", "<NA>", "undefined"),
]
#: A long code, such as a UUID. If it has a digit, no person chose it.
_CODE = r"^[0-9a-zA-Z]{8,}(-[0-9a-fA-F]{4,})*$"
#: `1.10` or `2.0.1`. Beside these, `1.0` is a version too.
_VERSION = r"^-?[0-9]+([.,][0-9]+)+$"
#: A column is one of numbers if they outnumber its words, such as `guest`, by this factor.
_NUMBERS_PER_WORD = 10


def unified(directory: Directory, role: str, id_type: str) -> tuple[Directory, np.ndarray] | None:
    """Return a directory with one spelling of each id, and the new number of each owned id.

    Return None if no id changes. `id_type` is the type that the ids came in, or UNTYPED.
    """
    if directory.id_type != "string":
        return None
    world, ids = directory.group, directory.ids
    plain = plain_forms(ids, among_numbers=True)
    if not world.all_sum(pc.not_equal(plain, ids).true_count):
        return None
    ids = _as_whole_numbers(directory, plain, role)
    # Other ids change only to join a look-alike, so that joins with the user's tables hold.
    plain = plain_text(ids)
    shared, numbers = Directory.of(world, plain, "string")
    counts = shared.fetch(shared.add_up(numbers, np.ones(len(numbers))), numbers)
    ids = pc.if_else(counts > 1, plain, ids)
    if not world.all_sum(pc.not_equal(ids, directory.ids).true_count):
        return None
    return Directory.of(world, ids, id_type if id_type == "string" else UNTYPED)


def blank_words(directory: Directory) -> list[str]:
    """Return the ids that stand for a blank, as `NULL` does among numbers."""
    if directory.id_type != "string":
        return []
    world, ids = directory.group, directory.ids
    owned = ids.filter(pc.is_in(ids, text_of(_NULL_WORDS))).to_pylist()
    found = sorted(word for some in world.all_gather(owned) for word in some)
    if not found:
        return []
    codes = pc.and_(matching(ids, _CODE), matching(ids, "[0-9]"))
    made = world.all_sum(pc.or_(codes, matching(ids, NUMBER)).true_count)
    if made and made >= _NUMBERS_PER_WORD * (len(directory) - len(found) - made):
        return found
    return [word for word in found if word == _ALWAYS_BLANK]


def _as_whole_numbers(
    directory: Directory, plain: pa.LargeStringArray, role: str
) -> pa.LargeStringArray:
    """Return the owned ids, with whole numbers in their `plain` form if the column is of those."""
    world, ids = directory.group, directory.ids
    words = pc.and_not(pc.invert(matching(plain, INTEGER)), pc.is_in(ids, text_of(_NULL_WORDS)))
    versions = matching(plain.filter(words), _VERSION)
    word_count, version_count = world.all_sum([words.true_count, versions.true_count])
    if word_count:
        plain = plain_forms(ids, among_numbers=False)
    respelled = pc.and_(matching(plain, INTEGER), pc.not_equal(plain, ids))
    if version_count or world.all_sum(respelled.true_count) < _NUMBERS_PER_WORD * word_count:
        return ids
    is_long = to_numpy(pc.binary_length(plain)) > 11
    long = ids.filter(pc.and_(pc.and_(respelled, matching(ids, NUMBER)), is_long)).to_pylist()
    _require_all_digits(long, directory, role)
    return pc.if_else(respelled, plain, ids)


def _require_all_digits(floats: list[str], directory: Directory, role: str) -> None:
    """Refuse ids that were rounded before they were written, as several may have become one."""
    by_spreadsheet = [one for one in floats if re.fullmatch(r"[0-9]\.[0-9]{5}E\+[0-9]+", one)]
    numbers = ((one, Decimal(one.replace(",", "."))) for one in floats)
    large = [(one, number) for one, number in numbers if abs(number) >= 2**53]
    # A database's decimals are exact, and so most of them are no float64.
    exact = any("e" not in one.lower() and float(number) != number for one, number in large)
    example = min(by_spreadsheet or [one for one, _ in large], default=None)
    found = directory.group.all_gather([example, exact])
    if not any(exact for _, exact in found) and (examples := [one for one, _ in found if one]):
        raise GrabiError(
            f"The {role} id {min(examples)} is a rounded number, so several ids may have become "
            "one. Save the ids as integers or as text."
        )
