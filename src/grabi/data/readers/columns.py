"""Which column holds the users, the items, the values, the times and the kinds of event.

A key decides, then a name, then the position. Where two columns are as likely, grabi asks.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from grabi.base.errors import GrabiError, require, unknown
from grabi.config.data import Data
from grabi.data.readers.cells import shown
from grabi.data.readers.names import IDENTIFIER, OWN, POSSIBLE, ROLES, USUAL, Meaning, bare, meaning

_INDEX = re.compile(r"|id|index|rowid|unnamed\d+|indexlevel\d+")
_NUMBER = re.compile(r"[+\-\u2212]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eE][+-]?\d+)?")
_STAMP = re.compile(r"\d{9,}(\.\d*)?|(19|20)\d\d[01]\d[0-3]\d")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}([ T].*)?")
_SURE_DATE = re.compile(r"((19|20)\d\d([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(19|20)\d\d)([ T].*)?")
_IDS = ("user", "item")


def is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(str(cell)))


def is_truth(cell: Any) -> bool:
    return str(cell).lower() in ("true", "false")


class Columns:
    """`samples` holds some cells of every column. `keys` are the file's `key=value` folders."""

    def __init__(
        self,
        source: str,
        names: Sequence[str] | None,
        samples: Sequence[Sequence[Any]],
        data: Data,
        keys: dict[str, str] | None = None,
    ) -> None:
        self.source, self.data, self.width = source, data, len(samples)
        self.is_named, keys = names is not None, keys or {}
        own = list(names) if names is not None else [""] * self.width
        keys = {key: cell for key, cell in keys.items() if key not in own}
        self.names = [*own, *keys]
        self.samples = [
            [str(cell) for cell in cells if cell not in ("", None)]
            for cells in (*samples, *([cell] for cell in keys.values()))
        ]
        self._rows = max(map(len, samples), default=0)
        require(len(self.names) >= 2, f"{source} needs two columns, for users and items.")
        #: Guesses to warn of.
        self.doubts: list[str] = []
        self._guessed: set[str] = set()

        self._asked = {role: self._key(role) for role in ROLES}
        self._roles = {
            role: self._position(role, key)
            for role, key in self._asked.items()
            if key is not None and str(key).lower() != "none"
        }
        require(
            len({*self._roles.values()}) == len(self._roles), "Two data keys name the same column."
        )
        for role in ROLES:
            self._by_name(role)
        self._ids_by_position()
        self._value_by_content()
        self._settle_time()
        self._settle_event()
        roles = {role: self._roles[role] for role in ROLES if role in self._roles}
        #: The position of each role in the file, and the key of each role that its folders hold.
        self.positions = {role: column for role, column in roles.items() if column < self.width}
        self.keys = {role: self.names[n] for role, n in roles.items() if n >= self.width}
        self.roles = roles

    def __str__(self) -> str:
        chosen = (
            f"{role} = {shown(self.names[n]) if self.names[n] else f'column {n}'}"
            + " (by position)" * (role in self._guessed)
            for role, n in self.roles.items()
        )
        return ", ".join(chosen) + ("" if "value" in self.roles else ", no values")

    def sample(self, role: str) -> list[str]:
        return self.samples[self._roles[role]] if role in self._roles else []

    @property
    def id_names(self) -> str | None:
        names = (bare(self.names[self.roles[role]]) for role in _IDS)
        return " and ".join(names) if self.is_named else None

    def _key(self, role: str) -> int | str | None:
        """A model's memory of a column counts where this table can have that column."""
        key, hint = getattr(self.data, role), self.data.hints.get(role)
        if key is not None or hint is None:
            return key
        if isinstance(hint, int):
            unexplained = sum(map(bool, map(meaning, self.names))) < 2
            return hint if hint < self.width and unexplained else None
        return hint if hint.lower() == "none" or bare(hint) in map(bare, self.names) else None

    def _position(self, role: str, key: int | str) -> int:
        if isinstance(key, int):
            require(
                key < self.width,
                f"data.{role}={key}, but {self.source} has columns 0 to {self.width - 1}.",
            )
            return key
        for spelling in (str, bare):
            if spelling(key) in (spelled := [*map(spelling, self.names)]):
                return spelled.index(spelling(key))
        require(
            self.is_named,
            f"data.{role}={key}, but {self.source} has no header. Give a position from 0.",
        )
        raise unknown(f"column of {self.source} in data.{role}:", key, self.names)

    def _free(self) -> list[int]:
        """The file's columns that have cells, but neither a role nor a name that suggests one."""
        return [
            column
            for column, name in enumerate(self.names[: self.width])
            if column not in self._roles.values()
            and self.samples[column]
            and not (meaning(name) or name.endswith("_seq"))
        ]

    def _named(self, role: str) -> list[tuple[Meaning, int]]:
        """The columns whose names suggest a role, from the surest. A folder's key must be plain."""
        return sorted(
            (suggested, column)
            for column, name in enumerate(self.names)
            if (suggested := meaning(name)) and suggested.role == role
            if column not in self._roles.values() and not name.endswith("_seq")
            if column < self.width or suggested.doubt < POSSIBLE
        )

    def _by_name(self, role: str) -> None:
        found = self._named(role)
        if role == "value":
            numeric = [(one, n) for one, n in found if one.doubt == OWN or self._is_numeric(n)]
            found = numeric or [(one, n) for one, n in found if one.doubt == USUAL]
        if self._asked[role] is not None or not found:
            return
        best, column = found[0]
        name = self.names[column]
        require(
            [*map(bare, self.names)].count(bare(name)) == 1,
            f"{self.source} has two columns {shown(name)}. Set data.{role} to a position.",
        )
        rivals = [n for one, n in found if one.doubt == best.doubt and one.word != best.word]
        if role in _IDS:
            rivals += self._unnamed_rivals(best, column)
            rivals = [n for n in rivals if not self._say_the_same(column, n)]
        if rivals and best.doubt != OWN and role in (*_IDS, "value"):
            raise self._question(role, among=[column, *rivals])
        self._roles[role] = column

    def _unnamed_rivals(self, best: Meaning, column: int) -> list[int]:
        """Columns that may hold the ids instead, though no name says whose they are."""
        free = [n for n in self._free() if not self._numbers_the_rows(n)]
        if column >= self.width:
            return free if len(free) > 1 and best.is_bare else []
        weak = {one.role for one in map(meaning, self.names) if one and one.doubt == POSSIBLE}
        if best.doubt != POSSIBLE or not best.is_bare or {*_IDS} <= weak:  # as source and target
            return []
        return [n for n in free if IDENTIFIER.search(bare(self.names[n]))]

    def _say_the_same(self, column: int, other: int) -> bool:
        """Whether either gives the same graph, as a product's id and its SKU do."""
        mine, theirs = self.samples[column], self.samples[other]
        pairs = {*zip(mine, theirs, strict=False)}
        return len(mine) == len(theirs) and len(pairs) == len({*mine}) == len({*theirs}) > 1

    def _ids_by_position(self) -> None:
        missing, free = [role for role in _IDS if role not in self._roles], self._free()
        if not missing:
            return
        if len(free) < len(missing) and "event" in self._roles and not self.data.needs_events:
            free = sorted([*free, self._roles.pop("event")])  # people also go to events
        if self.is_named and len(free) > len(missing):
            free = [column for column in free if not _INDEX.fullmatch(bare(self.names[column]))]
        dated = [n for n in free if all(map(_SURE_DATE.fullmatch, self.samples[n]))]
        shifted = any(column in dated for column in free[: len(missing)])
        free = [column for column in free if column not in dated]
        spare = len(free) - len(missing)
        if spare < 0 or ((self.is_named or shifted) and spare > ("value" not in self._roles)):
            wide = " If its columns are items, set data.format=matrix." * (self.width > 4)
            advice = f" Column {dated[0]} looks like times." if shifted else wide
            raise self._question(*missing, advice=advice)
        if not self.is_named and spare:
            self._require_no_counter(missing, free)
        self._roles |= dict(zip(missing, free, strict=False))
        self._guessed |= {*missing}
        if self.is_named and len(missing) == 2:
            user, item = (shown(self.names[self._roles[role]]) for role in _IDS)
            self.doubts.append(
                f"Took {user} for users and {item} for items, by their positions alone. "
                "See data.user and data.item."
            )

    def _require_no_counter(self, missing: list[str], free: list[int]) -> None:
        """Row numbers and Unix times both rise from row to row, as ids seldom do."""
        for column in free[: len(missing)]:
            cells = self.samples[column]
            if len(cells) < 5 or not all(re.fullmatch("[0-9]{1,19}", cell) for cell in cells):
                continue
            steps = [int(later) - int(cell) for cell, later in itertools.pairwise(cells)]
            rising = min(steps) >= 0 and 2 * steps.count(0) < len(steps)
            others = [n for n in free if n != column and not _look_like_times(self.samples[n])]
            stamps = all(re.fullmatch(r"1[0-8]\d{8}(\d{3}){0,3}", cell) for cell in cells)
            stamps &= len(others) == len(free) - 1  # else the log has its times elsewhere
            counter, spare = self._numbers_the_rows(column), len(others) - len(missing)
            if (counter and spare > 0) or (rising and stamps and spare >= 0):
                kind = "row numbers" if counter else "times"
                raise self._question(*missing, advice=f" Column {column} looks like {kind}.")

    def _numbers_the_rows(self, column: int) -> bool:
        if self.is_named and (name := bare(self.names[column])):
            return bool(_INDEX.fullmatch(name))
        cells = self.samples[column]
        counts = ([str(first + n) for n in range(len(cells))] for first in (0, 1))
        return column == 0 and (self.is_named or (len(cells) >= 5 and cells in counts))

    def _value_by_content(self) -> None:
        if "value" in self._roles or self._asked["value"] is not None:
            return
        free = [n for n in self._free() if not _look_like_times(self.samples[n])]
        numeric = [n for n in free if self._is_numeric(n) and not self._numbers_the_rows(n)]
        if self.is_named:
            named = [n for n in numeric if not IDENTIFIER.search(bare(self.names[n]))]
            full = [n for n in named if 2 * len(self.samples[n]) >= self._rows]
            numeric = [n for n in full if not is_truth(self.samples[n][0])]
            if len(numeric) > 1:
                raise self._question("value", among=numeric)
            for column in [] if numeric else named[:1]:
                self.doubts.append(
                    f"Left out the column {shown(self.names[column])}. See data.value."
                )
        if not numeric:
            return
        column = self._roles["value"] = min(numeric, key=lambda n: is_truth(self.samples[n][0]))
        if self.is_named:
            self.doubts.append(
                f"Took the column {shown(self.names[column])} for values. See data.value."
            )
        elif self._is_a_trait_of_items(column):
            raise self._question("value", advice=f" Column {column} looks like ids of categories.")
        else:
            self._guessed.add("value")

    def _is_numeric(self, column: int) -> bool:
        cells = self.samples[column]
        return 2 * sum(is_number(cell) or is_truth(cell) for cell in cells) >= len(cells)

    def _is_a_trait_of_items(self, column: int) -> bool:
        cells, items = self.samples[column], self.samples[self._roles["item"]]
        pairs = {*zip(items, cells, strict=False)}
        large = all(re.fullmatch("[0-9]+", cell) for cell in cells) and max(map(len, cells)) > 3
        return large and len({*cells}) > 1 and len(pairs) == len({*items}) < len(items) - 2

    def _settle_time(self) -> None:
        if not self.data.needs_times:
            self._roles.pop("time", None)
            return
        parts = [name for name in self.names if re.search("(day|month|year)$", bare(name))]
        if "time" in self._roles:
            a_part = len(parts) > 1 and self.names[self._roles["time"]] in parts
            if a_part and self._asked["time"] is None:
                raise self._question("time", advice=" Day, month and year must be in one column.")
            return
        free = self._free()
        guesses = [n for n in free if _look_like_times(self.samples[n])]
        guesses = guesses or ([] if self.is_named else free)
        if len(guesses) == 1:
            self._roles["time"] = guesses[0]
        elif not {"half_life", "duplicates"} & self.data.hints.keys():
            raise self._question("time")

    def _settle_event(self) -> None:
        if self.data.needs_events:
            if "event" not in self._roles and not {"weights", "target"} & self.data.hints.keys():
                raise self._question("event")
        else:
            kinds, column = sorted({*self.sample("event")}), self._roles.pop("event", 0)
            if len(kinds) > 1 and not self.data.hints:
                self.doubts.append(
                    f"The column {shown(self.names[column])} tells kinds of event, such as "
                    f"{shown(kinds[0])} and {shown(kinds[1])}, which all count alike. "
                    "See data.weights and data.target."
                )

    def _question(self, *roles: str, among: Sequence[int] = (), advice: str = "") -> GrabiError:
        names = [self.names[column] for column in among] or self.names[:20]
        known = ", ".join(map(shown, names)) if self.is_named else f"0 to {self.width - 1}"
        clicks = ", or to none for clicks" * ("value" in roles)
        what, keys = (" and ".join(map(form.format, roles)) for form in ("the {}s", "data.{}"))
        return GrabiError(
            f"Cannot tell which column of {self.source} holds {what}. "
            f"Set {keys} to one of {known}{clicks}.{advice}"
        )


def _look_like_times(cells: Sequence[str]) -> bool:
    return bool(cells) and all(_DATE.fullmatch(cell) or _STAMP.fullmatch(cell) for cell in cells)
