"""A model's recipe: the resolved keys that made it, which are stored with it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from grabi.config.data import ColumnKeys, Data, FileLayout, Weighting

_READING = [*ColumnKeys.names(), *FileLayout.names(), *Weighting.names()]


@dataclass(frozen=True)
class Recipe:
    """`keys` are spelled as on the command line. A model of format version 1 has none."""

    keys: dict[str, Any] = field(default_factory=dict)

    def reading(self, data: Data | None = None) -> Data:
        """How to read more rows for the model: by `data`, and otherwise as its log was read."""
        if data is None or not data.given:
            return self._own_reading
        return data.with_defaults(**self._group("data", _READING))

    @cached_property
    def _own_reading(self) -> Data:
        return Data().with_defaults(**self._group("data", _READING))

    def _group(self, group: str, names: list[str]) -> dict[str, Any]:
        keys = ((name, f"{group}.{name}") for name in names)
        return {name: self.keys[key] for name, key in keys if key in self.keys}
