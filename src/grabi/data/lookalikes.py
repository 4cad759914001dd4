"""Warn of ids that look alike or look blank. They stay distinct ids."""

from collections.abc import Iterator

import pyarrow.compute as pc

from grabi.data.directory import UNKNOWN, Directory
from grabi.data.ids import text_of

_NULL_WORDS = ["NA", "N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N"]


def id_warnings(directory: Directory, side: str) -> Iterator[str]:
    """Yield the warnings about one side's ids. All ranks must call it."""
    world, ids = directory.group, directory.ids
    if directory.id_type != "string":
        return
    unusual = ids.filter(pc.match_substring_regex(ids, r"[^\x00-\x7f]|^-?\d+\.0+$"))
    normalized = pc.replace_substring_regex(unusual, r"^(-?\d+)\.0+$", r"\1")
    normalized = pc.replace_substring_regex(pc.utf8_normalize(normalized, "NFD"), r"\p{Zs}", " ")
    normalized = pc.utf8_trim(
        pc.replace_substring_regex(normalized, r"[\x{200b}\x{feff}]", ""), " "
    )
    changed = pc.not_equal(normalized, unusual)
    unusual, normalized = unusual.filter(changed), normalized.filter(changed)
    example = next(filter(None, world.all_gather(unusual[:1].to_pylist())), None)
    if example:
        clashes = world.all_sum([(directory.find(normalized) != UNKNOWN).sum(), len(normalized)])
        if clashes[0] or len(Directory.of(world, normalized, "string")[0]) < clashes[1]:
            yield (
                f"Some {side} differ only in how they are written: by a decimal point, a kind of "
                f"space or Unicode's normal form, like {example[0]!a}. They count as different."
            )
        elif example[0].isascii() and 2 * clashes[1] > len(directory):
            yield f"The {side} are written like {example[0]}, which differs from the integer."

    null_words = [
        word
        for word, n in zip(_NULL_WORDS, directory.find(text_of(_NULL_WORDS)), strict=True)
        if n >= 0
    ]
    if null_words:
        numbers = world.all_sum(pc.match_substring_regex(ids, r"\d").true_count)
        if numbers + len(null_words) == len(directory) > len(null_words):
            yield f"{null_words[0]!r} counts as one of the {side}, but may stand for a blank."
