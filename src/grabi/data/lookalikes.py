"""Ids that differ, though the user may not think so. They stay distinct, and get a warning."""

from collections.abc import Iterator

import pyarrow.compute as pc

from grabi.data.directory import UNKNOWN, Directory
from grabi.data.ids import text_of

_BLANKS = ["NA", "N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N"]


def doubts_about(directory: Directory, side: str) -> Iterator[str]:
    """Collective."""
    world, ids = directory.group, directory.ids
    if directory.id_type != "string":
        return
    odd = ids.filter(pc.match_substring_regex(ids, r"[^\x00-\x7f]|^-?\d+\.0+$"))
    plain = pc.replace_substring_regex(odd, r"^(-?\d+)\.0+$", r"\1")
    plain = pc.replace_substring_regex(pc.utf8_normalize(plain, "NFD"), r"\p{Zs}", " ")
    plain = pc.utf8_trim(pc.replace_substring_regex(plain, r"[\x{200b}\x{feff}]", ""), " ")
    changed = pc.not_equal(plain, odd)
    odd, plain = odd.filter(changed), plain.filter(changed)
    example = next(filter(None, world.all_gather(odd[:1].to_pylist())), None)
    if example:
        clashes = world.all_sum([(directory.find(plain) != UNKNOWN).sum(), len(plain)])
        if clashes[0] or len(Directory.of(world, plain, "string")[0]) < clashes[1]:
            yield (
                f"Some {side} differ only in how they are written: by a decimal point, a kind of "
                f"space or Unicode's normal form, like {example[0]!a}. They count as different."
            )
        elif example[0].isascii() and 2 * clashes[1] > len(directory):
            yield f"The {side} are written like {example[0]}, which differs from the integer."

    blanks = [
        word for word, n in zip(_BLANKS, directory.find(text_of(_BLANKS)), strict=True) if n >= 0
    ]
    if blanks:
        numbers = world.all_sum(pc.match_substring_regex(ids, r"\d").true_count)
        if numbers + len(blanks) == len(directory) > len(blanks):
            yield f"{blanks[0]!r} counts as one of the {side}, but may stand for a blank."
