"""The ways to write one id: `1`, `1.0` and `1e+00`, or `é` as one code point and as two.

Each id has a *plain form*, which all its spellings share. `007` is not a spelling of `7`.
"""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from grabi.data.ids import text_of

#: A number as programs write it, or a whole one with a decimal comma.
NUMBER = r"^-?[0-9]+(,00?|(\.[0-9]*)?([eE][+-]?[0-9]{1,2})?)$"
INTEGER = r"^-?[0-9]+$"
#: A float such as `1e5` may also be a hexadecimal code. Programs write `1e+05` or `1.0E5`.
_CODE = r"^-?[0-9]+[eE][0-9]+$"
#: Accents and Hangul letters that stand apart, unusual spaces, and invisible ones.
_UNUSUAL = r"[\p{Mn}\x{1100}-\x{11ff}\x{200b}\x{feff}]|[^\P{Zs} ]"
_MOST_DIGITS = 40
_FEW = 16  # for fewer ids, Python is done before Arrow has compiled a pattern

_is_number, _is_code = (re.compile(pattern).fullmatch for pattern in (NUMBER, _CODE))


def plain_forms(ids: pa.LargeStringArray, among_numbers: bool) -> pa.LargeStringArray:
    """Return each id's plain form. `1e5` is a number only `among_numbers`."""
    if len(ids) < _FEW and not any(map(_may_change, ids.to_pylist())):
        return ids
    if not matching(ids, r"[^\x00-\x7f]|^-?[0-9]+[.,eE][0-9eE+-]*$").true_count:  # the usual case
        return ids
    ids = plain_text(ids)
    ids = pc.replace_substring_regex(ids, r"^(-?[1-9][0-9]*|0[0-9]*)(\.0*|,00?)$", r"\1")
    floats = pc.and_not(matching(ids, NUMBER), matching(ids, INTEGER))
    return _rewritten(ids, floats, lambda one: _plain_number(one, among_numbers))


def plain_text(ids: pa.LargeStringArray) -> pa.LargeStringArray:
    """Return the ids in Unicode's composed form, and with ordinary spaces."""
    return _rewritten(ids, matching(ids, _UNUSUAL), _plain_text)


def matching(ids: pa.LargeStringArray, pattern: str) -> pa.BooleanArray:
    return pc.match_substring_regex(ids, pattern)


def _may_change(one: str) -> bool:
    return not one.isascii() or (not one.isdigit() and bool(_is_number(one)))


def _plain_text(one: str) -> str:
    visible = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", one))
    return re.sub(r"[^\S\t-\r]", " ", visible).strip(" ") or one


def _plain_number(one: str, among_numbers: bool) -> str:
    if len(one) > _MOST_DIGITS or (_is_code(one) and not among_numbers):
        return one
    number = Decimal(one.replace(",", "."))
    is_whole = number == int(number) and number.adjusted() < _MOST_DIGITS
    return str(int(number)) if is_whole else one


def _rewritten(
    ids: pa.LargeStringArray, chosen: pa.BooleanArray, rewrite: Callable[[str], str]
) -> pa.LargeStringArray:
    if not chosen.true_count:
        return ids
    return pc.replace_with_mask(
        ids, chosen, text_of([*map(rewrite, ids.filter(chosen).to_pylist())])
    )
