"""Which column holds the users, the items, the values and the times."""

import functools
import re
from collections.abc import Sequence
from typing import Any

from grabi.base.errors import GrabiError, require, unknown
from grabi.config.data import Data
from grabi.data.readers.cells import shown

# The words that name each role, the surest first.
_WORDS = {
    "user": "user uid u customer member visitor reviewer client account person reader listener "
    "player doc document row source src "
    "kunde nutzer benutzer utilisateur usuario cliente utente",
    "item": "item iid i movie product asin isbn book artist song track article game anime "
    "business place venue sku word term col column target dst "
    "film artikel produkt produit producto prodotto pelicula",
    "value": "rating ratings value val score stars overall count counts playcount plays weight "
    "clicks views quantity r "
    "note nota bewertung voto",
    "time": "timestamp time datetime date ts unixreviewtime createdat eventtime day "
    "datum zeit fecha",
}
_IDENTIFIER = re.compile(r"(id|idx|index|key|no|number|uuid)$")
_INDEX = re.compile(r"|id|index|rowid|unnamed\d+|indexlevel\d+")
_NUMBER = re.compile(r"[+\-\u2212]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eE][+-]?\d+)?")
_STAMP = re.compile(r"\d{9,}(\.\d*)?|(19|20)\d\d[01]\d[0-3]\d")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}([ T].*)?")


def is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(str(cell)))


@functools.lru_cache(maxsize=1024)
def meaning(name: str) -> tuple[str, int] | None:
    """The role that a column's name suggests, and how surely (lower is surer)."""
    word = _bare(name)
    last = _bare(re.split(r"[\s_-]+", name.strip())[-1])  # "Book-Rating", "play_count"
    for role, words in _WORDS.items():
        known = words.split()
        stem = re.sub("name$", "", _IDENTIFIER.sub("", word)) if role in ("user", "item") else last
        for candidate, penalty in ((word, 0), (stem, 0 if role in ("user", "item") else 100)):
            if candidate in known:
                return role, 2 * known.index(candidate) + penalty + word.endswith("name")
    return None


def choose(
    source: str, names: Sequence[str] | None, samples: Sequence[Sequence[Any]], data: Data
) -> dict[str, int]:
    """The position of each role that is needed. `samples` holds some cells of every column."""
    require(len(samples) >= 2, f"{source} needs two columns, for users and items.")
    asked = {role: getattr(data, role) for role in _WORDS}
    roles = {
        role: _position(source, role, key, names, len(samples))
        for role, key in asked.items()
        if key is not None and str(key).lower() != "none"
    }
    require(len(set(roles.values())) == len(roles), "Two data keys name the same column.")

    free = [column for column in range(len(samples)) if column not in roles.values()]
    if names is not None:
        meanings = {column: meaning(names[column]) for column in free}
        for (role, _), column in sorted((m, c) for c, m in meanings.items() if m):
            if asked[role] is None:
                roles.setdefault(role, column)
        for role, column in roles.items():
            twice = asked[role] is None and [*map(_bare, names)].count(_bare(names[column])) > 1
            require(
                not twice,
                f"{source} has two columns {shown(names[column])}. Set data.{role} to a position.",
            )
        free = [c for c in free if not meanings[c]]
        if len(free) > len({"user", "item"} - roles.keys()):
            free = [c for c in free if not _INDEX.fullmatch(_bare(names[c]))]

    free = [column for column in free if any(cell not in ("", None) for cell in samples[column])]
    missing = [role for role in ("user", "item") if role not in roles]
    spare = len(free) - len(missing)
    if spare < 0 or (names is not None and missing and spare > ("value" not in roles)):
        raise _ambiguous(source, missing[0], names, len(samples))
    roles |= dict(zip(missing, free, strict=False))
    free = free[len(missing) :]

    times = [column for column in free if _look_like_times(samples[column])]
    if "value" not in roles and asked["value"] is None:
        numeric = [
            column
            for column in free
            if column not in times
            and 2 * sum(map(is_number, samples[column])) >= len(samples[column])
            and not (names and _IDENTIFIER.search(_bare(names[column])))
        ]
        if names is not None and len(numeric) > 1:
            raise _ambiguous(source, "value", names, len(samples), ", or to none for clicks")
        if numeric:
            roles["value"] = free.pop(free.index(numeric[0]))

    if not data.needs_times:
        roles.pop("time", None)
    elif "time" not in roles:
        guesses = times or (free if names is None else [])
        if len(guesses) != 1:
            raise _ambiguous(source, "time", names, len(samples))
        roles["time"] = guesses[0]
    return {role: roles[role] for role in _WORDS if role in roles}


def describe(roles: dict[str, int], names: Sequence[str] | None) -> str:
    chosen = (
        f"{role} = {f'column {n}' if names is None else shown(names[n])}"
        for role, n in roles.items()
    )
    return ", ".join(chosen) + ("" if "value" in roles else ", no values")


def doubts(roles: dict[str, int], names: Sequence[str] | None, data: Data) -> list[str]:
    """A column of numbers whose name says nothing may be a rating, or a price."""
    if (
        names is None
        or "value" not in roles
        or data.value is not None
        or meaning(names[roles["value"]])
    ):
        return []
    return [f"Took the column {shown(names[roles['value']])} for values. See data.value."]


def id_names(roles: dict[str, int], names: Sequence[str] | None) -> str | None:
    return (
        None
        if names is None
        else " and ".join(_bare(names[roles[role]]) for role in ("user", "item"))
    )


@functools.lru_cache(maxsize=1024)
def _bare(name: str) -> str:
    """`//userID` and RecBole's `user_id:token` are both `userid`."""
    return re.sub(r"[\W_]", "", re.sub(r":(token|float)$", "", name).casefold())


def _position(
    source: str, role: str, key: int | str, names: Sequence[str] | None, width: int
) -> int:
    if isinstance(key, int):
        require(key < width, f"data.{role}={key}, but {source} has columns 0 to {width - 1}.")
        return key
    if names is None:
        raise GrabiError(f"data.{role}={key}, but {source} has no header. Give a position from 0.")
    for spelling in (str, _bare):
        if spelling(key) in (spelled := [*map(spelling, names)]):
            return spelled.index(spelling(key))
    raise unknown(f"column of {source} in data.{role}:", key, names)


def _look_like_times(cells: Sequence[Any]) -> bool:
    texts = [str(cell) for cell in cells if cell not in ("", None)]
    return bool(texts) and all(_DATE.fullmatch(t) or _STAMP.fullmatch(t) for t in texts)


def _ambiguous(
    source: str, role: str, names: Sequence[str] | None, width: int, more: str = ""
) -> GrabiError:
    known = ", ".join(map(shown, names[:20])) if names else f"0 to {width - 1}"
    return GrabiError(
        f"Cannot tell which column of {source} holds the {role}s. "
        f"Set data.{role} to one of {known}{more}."
    )
