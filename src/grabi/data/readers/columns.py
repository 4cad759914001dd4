"""Find the columns of a log: users, items, values, times and kinds of event.

A key such as `data.user` decides first, then a column's name, and last its position. Where two
columns are equally likely, an error asks for the key.
"""

import functools
import itertools
import re
from collections.abc import Sequence

from grabi.base.errors import GrabiError, require, unknown
from grabi.config.data import Data
from grabi.data.readers.cells import excerpt, is_number
from grabi.data.readers.names import (
    AGAINST,
    CERTAIN,
    ID_ROLES,
    ID_SUFFIX,
    IN_FAVOUR,
    LIKELY,
    POSSIBLE,
    ROLES,
    RoleGuess,
    guess_role,
    guess_value_kind,
    normalize_name,
)
from grabi.data.readers.schema import Sample

_INDEX = re.compile(r"|id|index|rowid|unnamed\d+|indexlevel\d+")
_TIMESTAMP = re.compile(r"\d{9,}(\.\d*)?|(19|20)\d\d[01]\d[0-3]\d")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}([ T].*)?")
_SURE_DATE = re.compile(r"((19|20)\d\d([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(19|20)\d\d)([ T].*)?")
_LIBFM_FEATURE = re.compile(r"\d+:-?\d(\.\d*)?")
_MOST_NUMBERS = 5  # in a row whose roles go by position alone
_MOST_KINDS = 12  # of event, in a column whose name does not say that it holds them


class Columns:
    """Gives roles to the columns of a table. Partition keys count as columns after its own."""

    def __init__(self, sample: Sample, data: Data) -> None:
        self.source, self.data, self.width = sample.source, data, sample.width
        self.is_named = sample.names is not None
        own = sample.names or [""] * self.width
        self.names = own + [key for key in sample.keys if key not in own]
        require(len(self.names) >= 2, f"{self.source} needs two columns, for users and items.")
        self.warnings: list[str] = []
        self._sample = sample
        self._sampled: dict[int, list[str]] = {}
        self._by_position: set[str] = set()

        self._given = {role: key for role in ROLES if (key := self._key(role)) is not None}
        self._roles = {
            role: self._position(role, key)
            for role, key in self._given.items()
            if str(key).lower() != "none"
        }
        require(
            len({*self._roles.values()}) == len(self._roles), "Two data keys name the same column."
        )
        taken = tuple(self._roles.values())
        for role, candidates in _candidates(tuple(self.names), self.width, taken).items():
            if role not in self._given and (role != "time" or data.needs_times):
                self._assign_by_name(role, candidates)
        self._assign_ids_by_position()
        self._assign_value_by_content()
        self._assign_time()
        self._assign_event()
        self.time_cells = self._cells_of("time")
        del self._sample, self._sampled  # a folder may have thousands of files
        self.roles = {role: self._roles[role] for role in ROLES if role in self._roles}
        #: The position of each role that is in the file itself.
        self.positions = {role: n for role, n in self.roles.items() if n < self.width}
        #: The partition key of each other role.
        self.keys = {role: self.names[n] for role, n in self.roles.items() if n >= self.width}

    def __str__(self) -> str:
        parts = []
        for role, n in self.roles.items():
            part = f"{role} = {excerpt(self.names[n]) if self.names[n] else f'column {n}'}"
            parts.append(f"{part} (by position)" if role in self._by_position else part)
        return ", ".join(parts if "value" in self.roles else [*parts, "no values"])

    def _cells_of(self, role: str) -> list[str]:
        return self._cells(self._roles[role]) if role in self._roles else []

    @property
    def value_name(self) -> str:
        return self.names[self.roles["value"]] if "value" in self.roles else ""

    @property
    def id_names(self) -> str | None:
        names = (normalize_name(self.names[self.roles[role]]) for role in ID_ROLES)
        return " and ".join(names) if self.is_named else None

    def _cells(self, column: int) -> list[str]:
        """Return the sampled cells of a column that are not empty."""
        if column not in self._sampled:
            is_key = column >= self.width
            cells = (
                [self._sample.keys[self.names[column]]] if is_key else self._sample.cells(column)
            )
            self._sampled[column] = [str(cell) for cell in cells if cell not in ("", None)]
        return self._sampled[column]

    def _key(self, role: str) -> int | str | None:
        """Return the key for a role: the given one, or the model's if this table fits it."""
        key = "none" if role == "value" and self.data.ignores_values else getattr(self.data, role)
        if key is None or role in self.data.given:
            return key
        if isinstance(key, int):
            unexplained = sum(map(bool, map(guess_role, self.names))) < 2
            return key if key < self.width and unexplained else None
        fits = key.lower() == "none" or normalize_name(key) in map(normalize_name, self.names)
        return key if fits else None

    def _position(self, role: str, key: int | str) -> int:
        if isinstance(key, int):
            require(
                key < self.width,
                f"data.{role}={key}, but {self.source} has columns 0 to {self.width - 1}.",
            )
            return key
        for spelling in (str, normalize_name):
            if spelling(key) in (spelled := [*map(spelling, self.names)]):
                return spelled.index(spelling(key))
        require(
            self.is_named,
            f"data.{role}={key}, but {self.source} has no header. Give a position from 0.",
        )
        raise unknown(f"column of {self.source} in data.{role}:", key, self.names)

    def _free(self) -> list[int]:
        """Return the columns that have cells, but neither a role nor a name that suggests one."""
        taken = self._roles.values()
        return [
            column
            for column, name in enumerate(self.names[: self.width])
            if column not in taken and not (guess_role(name) or name.endswith("_seq"))
            if self._cells(column)
        ]

    def _assign_by_name(self, role: str, found: list[tuple[RoleGuess, int]]) -> None:
        if role == "value" and found[0][0].tier != CERTAIN:
            numeric = [(one, n) for one, n in found if self._is_numeric(n)]
            found = numeric or [(one, n) for one, n in found if one.tier == LIKELY]
        if not found:
            return
        best, column = found[0]
        name = self.names[column]
        if len(found) > 1 and [*map(normalize_name, self.names)].count(normalize_name(name)) > 1:
            raise GrabiError(
                f"{self.source} has two columns named {excerpt(name)}. "
                f"Set data.{role} to a position."
            )
        if best.tier != CERTAIN and role in (*ID_ROLES, "value"):
            rivals = [n for one, n in found if one.tier == best.tier and one.word != best.word]
            if role in ID_ROLES:
                rivals += self._unnamed_rivals(best, column)
                rivals = [n for n in rivals if not self._are_equivalent(column, n)]
            if rivals:
                raise self._question(role, among=[column, *rivals])
        self._roles[role] = column

    def _unnamed_rivals(self, best: RoleGuess, column: int) -> list[int]:
        """Return the columns that may hold the ids instead, though their names suggest no role."""
        free = [n for n in self._free() if not self._is_row_index(n)]
        if column >= self.width:
            return free if len(free) > 1 and best.lacks_id_suffix else []
        weak = {one.role for one in map(guess_role, self.names) if one and one.tier == POSSIBLE}
        is_pair = {*ID_ROLES} <= weak  # such as `source` and `target`, which confirm each other
        if best.tier != POSSIBLE or not best.lacks_id_suffix or is_pair:
            return []
        return [n for n in free if ID_SUFFIX.search(normalize_name(self.names[n]))]

    def _are_equivalent(self, column: int, other: int) -> bool:
        """Whether two columns map one to one, as a product's id and its SKU do."""
        mine, theirs = self._cells(column), self._cells(other)
        pairs = {*zip(mine, theirs, strict=False)}
        return len(mine) == len(theirs) and len(pairs) == len({*mine}) == len({*theirs}) > 1

    def _assign_ids_by_position(self) -> None:
        missing = [role for role in ID_ROLES if role not in self._roles]
        if not missing:
            return
        free = self._free()
        if not self.is_named and len(missing) == 2:
            self._require_triples(free)
        if len(free) < len(missing) and "event" in self._roles and not self.data.needs_events:
            free = sorted([*free, self._roles.pop("event")])  # the items may be events
        if self.is_named and len(free) > len(missing):
            free = [
                column
                for column in free
                if not _INDEX.fullmatch(normalize_name(self.names[column]))
            ]
        dated = [n for n in free if all(map(_SURE_DATE.fullmatch, self._cells(n)))]
        shifted = any(column in dated for column in free[: len(missing)])
        free = [column for column in free if column not in dated]
        spare = len(free) - len(missing)
        if spare < 0 or ((self.is_named or shifted) and spare > ("value" not in self._roles)):
            wide = " If its columns are items, set data.format=matrix." if self.width > 4 else ""
            advice = f" Column {dated[0]} looks like times." if shifted else wide
            raise self._question(*missing, advice=advice)
        if not self.is_named and spare:
            self._require_no_counter(missing, free)
        self._roles |= dict(zip(missing, free, strict=False))
        self._by_position |= {*missing}
        if self.is_named and len(missing) == 2:
            user, item = (excerpt(self.names[self._roles[role]]) for role in ID_ROLES)
            self.warnings.append(
                f"Took {user} for users and {item} for items, by their positions alone. "
                "See data.user and data.item."
            )

    def _require_triples(self, free: list[int]) -> None:
        """Refuse rows without a header that are unlikely to start with a user and an item."""
        if len(free) > 2 and all(
            _LIBFM_FEATURE.fullmatch(cell) for n in free[1:3] for cell in self._cells(n)
        ):
            advice = " The rows look like libFM's, for which data.value=0 data.user=1 data.item=2."
            raise self._question(*ID_ROLES, advice=advice)
        if sum(map(self._is_numeric, free)) > _MOST_NUMBERS:
            advice = " If each line is a user and its items, set data.format=adjacency."
            raise self._question(*ID_ROLES, advice=advice)

    def _require_no_counter(self, missing: list[str], free: list[int]) -> None:
        """Refuse ids by position that rise from row to row, as row numbers and times do."""
        for column in free[: len(missing)]:
            cells = self._cells(column)
            if len(cells) < 5 or not all(re.fullmatch("[0-9]{1,19}", cell) for cell in cells):
                continue
            steps = [int(later) - int(cell) for cell, later in itertools.pairwise(cells)]
            rising = min(steps) >= 0 and 2 * steps.count(0) < len(steps)
            others = [n for n in free if n != column and not _look_like_times(self._cells(n))]
            stamps = all(re.fullmatch(r"1[0-8]\d{8}(\d{3}){0,3}", cell) for cell in cells)
            stamps &= len(others) == len(free) - 1  # else the log has its times elsewhere
            counter, spare = self._is_row_index(column), len(others) - len(missing)
            if (counter and spare > 0) or (rising and stamps and spare >= 0):
                kind = "row numbers" if counter else "times"
                raise self._question(*missing, advice=f" Column {column} looks like {kind}.")

    def _is_row_index(self, column: int) -> bool:
        if self.is_named and (name := normalize_name(self.names[column])):
            return bool(_INDEX.fullmatch(name))
        cells = self._cells(column)
        counts = ([str(first + n) for n in range(len(cells))] for first in (0, 1))
        return column == 0 and (self.is_named or (len(cells) >= 5 and cells in counts))

    def _assign_value_by_content(self) -> None:
        if "value" in self._roles or "value" in self._given:
            return
        free = [n for n in self._free() if not _look_like_times(self._cells(n))]
        numeric = [n for n in free if self._is_numeric(n) and not self._is_row_index(n)]
        if self.is_named:
            named = [n for n in numeric if not ID_SUFFIX.search(normalize_name(self.names[n]))]
            named = [n for n in named if not self._describes_an_id(n)]
            full = [n for n in named if 2 * len(self._cells(n)) >= self._sample.rows]
            numeric = [n for n in full if not _is_boolean(self._cells(n)[0])]
            if len(numeric) > 1:
                raise self._question("value", among=numeric)
            for column in [] if numeric else named[:1]:
                self.warnings.append(
                    f"Left out the column {excerpt(self.names[column])}. See data.value."
                )
        if not numeric:
            return
        column = self._roles["value"] = min(numeric, key=lambda n: _is_boolean(self._cells(n)[0]))
        if not self.is_named:
            if self._is_item_category(column):
                advice = f" Column {column} looks like ids of categories."
                raise self._question("value", advice=advice)
            self._by_position.add("value")

    def _describes_an_id(self, column: int) -> bool:
        """Whether a column tells of the user or of the item alone, as an age or a price does."""
        if kind := guess_value_kind(self.names[column]):
            return kind == "other"
        cells = self._cells(column)
        for ids in (self._cells(self._roles[role]) for role in ID_ROLES):
            repeated = len(ids) == len(cells) and len({*ids}) < len(ids) - 10
            if (
                repeated
                and len({*cells}) > 1
                and len({*zip(ids, cells, strict=True)}) == len({*ids})
            ):
                return True
        return False

    def _is_numeric(self, column: int) -> bool:
        cells = self._cells(column)
        return 2 * sum(is_number(cell) or _is_boolean(cell) for cell in cells) >= len(cells)

    def _is_item_category(self, column: int) -> bool:
        """Whether a column has one large whole number for each item, as ids of categories do."""
        cells, items = self._cells(column), self._cells(self._roles["item"])
        pairs = {*zip(items, cells, strict=False)}
        large = all(re.fullmatch("[0-9]+", cell) for cell in cells) and max(map(len, cells)) > 3
        return large and len({*cells}) > 1 and len(pairs) == len({*items}) < len(items) - 2

    def _assign_time(self) -> None:
        if not self.data.needs_times:
            self._roles.pop("time", None)
            return
        parts = [
            name for name in self.names if re.search("(day|month|year)$", normalize_name(name))
        ]
        if "time" in self._roles:
            a_part = len(parts) > 1 and self.names[self._roles["time"]] in parts
            if a_part and "time" not in self._given:
                raise self._question("time", advice=" Day, month and year must be in one column.")
            return
        free = self._free()
        guesses = [n for n in free if _look_like_times(self._cells(n))]
        guesses = guesses or ([] if self.is_named else free)
        if len(guesses) == 1:
            self._roles["time"] = guesses[0]
        elif self.data.requires_times:
            raise self._question("time")

    def _assign_event(self) -> None:
        """Find the kinds of event. Without `data.weights` they are read only to be checked."""
        if "event" not in self._roles and "event" not in self._given and self.is_named:
            found = [n for n in self._free() if self._holds_opinions(n)]
            self._roles |= {"event": found[0]} if found else {}
        if "event" not in self._roles and self.data.requires_events:
            raise self._question("event")
        if "event" in self._roles and not self.data.needs_events:
            name = excerpt(self.names[self._roles["event"]])
            if len({*self._cells_of("event")}) > 1:
                self.warnings.append(f"All kinds in {name} count alike. See data.weights.")

    def _holds_opinions(self, column: int) -> bool:
        kinds = {*self._cells(column)}
        few = len(kinds) <= min(_MOST_KINDS, max(2, len(self._cells(column)) // 4))
        names = map(normalize_name, kinds if few else ())
        return any(AGAINST.fullmatch(name) or IN_FAVOUR.fullmatch(name) for name in names)

    def _question(self, *roles: str, among: Sequence[int] = (), advice: str = "") -> GrabiError:
        """Build the error that asks the user which columns have these roles."""
        names = [self.names[column] for column in among] or self.names[:20]
        known = ", ".join(map(excerpt, names)) if self.is_named else f"0 to {self.width - 1}"
        clicks = ", or to none for clicks" if "value" in roles else ""
        what, keys = (" and ".join(map(form.format, roles)) for form in ("the {}s", "data.{}"))
        return GrabiError(
            f"Cannot tell which column of {self.source} holds {what}. "
            f"Set {keys} to one of {known}{clicks}.{advice}"
        )


@functools.lru_cache(maxsize=64)
def _candidates(
    names: tuple[str, ...], width: int, taken: tuple[int, ...]
) -> dict[str, list[tuple[RoleGuess, int]]]:
    """Return for each role the columns whose names suggest it, the surest first."""
    found: dict[str, list[tuple[RoleGuess, int]]] = {}
    for column, name in enumerate(names):
        guess = guess_role(name)
        if not guess or column in taken or name.endswith("_seq"):
            continue
        if column < width or guess.tier < POSSIBLE:  # `source=web/` is not a user
            found.setdefault(guess.role, []).append((guess, column))
    return {role: sorted(found[role]) for role in ROLES if role in found}


def _is_boolean(cell: str) -> bool:
    return cell.lower() in ("true", "false")


def _look_like_times(cells: Sequence[str]) -> bool:
    return bool(cells) and all(
        _DATE.fullmatch(cell) or _TIMESTAMP.fullmatch(cell) for cell in cells
    )
