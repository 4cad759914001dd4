"""Read `allow` and `deny` from text and files, and refuse a filter that may have been misread.

A filter may hold ids that the model does not know, as a ban may come before the first sale. So
unknown ids stop a job only if they look like a mistake. Rank 0 does the reading, and alone gets
the ids. All ranks must call each function.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.errors import GrabiError, require
from grabi.base.text import public
from grabi.comm import Group
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.ids import as_text, text_of
from grabi.data.readers.cells import excerpt
from grabi.data.readers.names import CERTAIN, POSSIBLE, guess_role
from grabi.data.readers.side_schema import find_id_column
from grabi.data.readers.side_tables import SideTable, read_header, read_table, split_ids
from grabi.data.spellings import NUMBER, matching
from grabi.models.trained import TrainedModel

_NO_IDS = pa.nulls(0, pa.large_string())
_PUNCTUATION = re.compile(r"""[\s,;|:()\[\]{}'"]+""")
_MOST_CHECKED = 10_000  # unknown ids, in which to look for known ones


def parse_filter(key: str, text: str, model: TrainedModel, side: str) -> pa.Array:
    """Parse `text` as comma-separated ids. Fail if none is known: it may be a mistyped path."""
    known, name = model.side(side).directory, f"{key}={public(text):.200}"
    ids = split_ids(text) if model.world.rank == 0 else _NO_IDS
    advice = " To bar an id that is not known yet, list it in a file." if key == "deny" else ""
    require(
        _count_known(ids, known), f"{name} is neither an id of the model nor a file of ids.{advice}"
    )
    _require_no_near_miss(name, ids, known)
    return ids


def read_filter(
    key: str, path: str, model: TrainedModel, side: str, encoding: str | None = None
) -> pa.Array:
    """Read a file of ids of one `side`."""
    world, known, role = model.world, model.side(side).directory, side.removesuffix("s")
    name = f"{key}={public(path)}"
    names, width = _header(path, role, encoding, world)
    ids = _on_rank0(world, lambda: read_table(path, role, encoding, ids_only=True)).ids
    count, first = _count_known(ids, known), world.from_rank0(ids[:2].to_pylist())

    position = find_id_column(names, role)
    is_named = position is not None
    # If the id column is named and has known ids, check only other columns named for this role.
    named = _named_columns(names, role)
    is_sure = is_named and count
    rivals = ([] if position in named else named) if is_sure else range(width)
    if rivals := [column for column in rivals if column != (position or 0)]:
        table = _on_rank0(world, lambda: read_table(path, role, encoding))
        require(
            not any(_count_known(_column(table, column), known) for column in rivals),
            f"{name} has several columns that may hold the {side}. Name the right one `{role}` "
            "in a header, or name both `user` and `item` to bar pairs.",
        )
    _require_no_near_miss(name, ids, known)
    if not first:
        return ids
    # The heading of the other side's ids is not found as a header, and becomes the first id.
    heading = (names or first)[0]
    guess, is_id = guess_role(heading), _count_known(text_of(heading), known)
    is_other_side = guess and guess.role in {"user", "item"} - {role} and guess.tier == CERTAIN
    require(
        is_named or is_id or not is_other_side,
        f"{name} is headed {excerpt(heading)}, but it must list {side}.",
    )
    numbers = world.all_sum(matching(ids, NUMBER).true_count)
    are_unlike = known.has_only_numbers and not numbers and len(first) > 1
    require(
        count or (key == "deny" and not are_unlike),
        f"None of the ids in {name}, such as {excerpt(first[-1])}, is among the model's {side}.",
    )
    return ids


def read_pairs(
    source: str | pa.Table, model: TrainedModel, encoding: str | None = None
) -> tuple[pa.Array, pa.Array] | None:
    """Read the users and the items of a table for `deny`, if its header names both."""
    world, name = model.world, f"deny={public(source)}" if isinstance(source, str) else "deny"
    names, _ = _header(source, "item", encoding, world)
    guesses = [guess for guess in map(guess_role, names) if guess]
    tiers = {guess.role: guess.tier for guess in sorted(guesses, reverse=True)}
    # Beside `item`, a column such as `source` is a note on the ban, and holds no users.
    if not {"user", "item"} <= tiers.keys() or tiers["item"] < POSSIBLE <= tiers["user"]:
        return None
    table = _on_rank0(world, lambda: read_table(source, "item", encoding))
    with world.sharing_errors():
        users, items = (
            _NO_IDS if world.rank else table.columns[_named_columns(names, role)[0]]
            for role in ("user", "item")
        )
        users, items = as_text(users).fill_null(""), as_text(items).fill_null("")
        blanks = sum(pc.equal(some, "").true_count for some in (users, items))
        require(not blanks, f"{name} has a pair without a user or an item.")
    known_users, known_items = model.users.directory, model.items.directory
    are_swapped = _count_known(users, known_items) and _count_known(items, known_users)
    require(
        _count_known(items, known_items) or _count_known(users, known_users) or not are_swapped,
        f"{name} has users in its column of items, and items in its column of users.",
    )
    require(
        tiers["user"] == CERTAIN
        or _count_known(users, known_users)
        or not world.all_sum(len(users)),
        f"{name} names no user of the model. To bar pairs all the same, name their columns `user` "
        "and `item`. To bar items for everyone, leave out the other columns.",
    )
    _require_no_near_miss(name, users, known_users)
    _require_no_near_miss(name, items, known_items)
    return users, items


def _require_no_near_miss(name: str, ids: pa.Array, known: Directory) -> None:
    """Refuse an unknown id that is a garbled known one: `[120`, `120 130`, or `7` for `007`."""
    world = known.group
    unknown = ids.filter(known.find(ids) == UNKNOWN)[:_MOST_CHECKED].to_pylist()
    if not world.all_sum(len(unknown)):
        return
    width = len(
        known.fetch_ids(np.zeros(1, np.int32))[0].as_py()
    )  # ids with leading zeros share it
    count, are_numbers = _count_known(ids, known), known.has_only_numbers
    readings = []
    for one in unknown:
        if one.isdigit():
            readings += [(one, [one.zfill(width)]), (one, [one.lstrip("0") or "0"])]
        # If the list has known text ids, `red mug` is a new id, even if `red` and `mug` are known.
        elif (pieces := [*filter(None, _PUNCTUATION.split(one))]) and (
            are_numbers or not count or " ".join(pieces) != one
        ):
            readings.append((one, pieces))
    found = iter(known.find(text_of([piece for _, pieces in readings for piece in pieces])))
    with world.sharing_errors():
        for one, pieces in readings:
            if UNKNOWN not in [next(found) for _ in pieces]:
                raise GrabiError(
                    f"{name} has {excerpt(one)}, which is no id of the model, though "
                    f"{excerpt(pieces[0])} is. Write each id as the log has it, between commas "
                    "or on a line of its own."
                )


def _count_known(ids: pa.Array, known: Directory) -> int:
    return known.group.all_sum(int(np.count_nonzero(known.find(ids) != UNKNOWN)))


def _header(source: Any, role: str, encoding: str | None, world: Group) -> tuple[list[str], int]:
    with world.sharing_errors():
        header = read_header(source, role, encoding) if world.rank == 0 else None
    return world.from_rank0(header)


def _on_rank0(world: Group, read: Callable[[], SideTable]) -> SideTable:
    with world.sharing_errors():
        return read() if world.rank == 0 else SideTable(None, [_NO_IDS], 0)


def _named_columns(names: list[str], role: str) -> list[int]:
    """Return the columns whose names suggest a role, the surest first."""
    guesses = [(guess, n) for n, guess in enumerate(map(guess_role, names)) if guess]
    return [column for guess, column in sorted(guesses) if guess.role == role]


def _column(table: SideTable, position: int) -> pa.Array:
    """Return a column as ids, or no ids if it cannot hold any."""
    try:
        return as_text(table.columns[position]).drop_null()
    except (GrabiError, IndexError):
        return _NO_IDS
