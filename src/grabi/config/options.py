"""Validated options. These dataclasses are the schema of the command line and the Python API."""

import dataclasses
import math
import numbers
import os
import typing
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from grabi.base.errors import GrabiError, require, unknown
from grabi.base.text import public, without_secrets
from grabi.config.search import Range

_KINDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
#: Stands in a record of keys for a table or a model that was given in Python.
IN_MEMORY = "(in memory)"


def option(
    default: Any,
    doc: str,
    *,
    choices: tuple[str, ...] = (),
    least: float | None = None,
    most: float | None = None,
    literal: bool = False,
    search: Range | None = None,
) -> Any:
    """A field that carries its own documentation and bounds. `choices` binds only text.

    A `literal` value, such as a path, is taken as typed, and never as Hydra's syntax. `search`
    says how `tune` may vary the option.
    """
    bounds = {"choices": choices, "least": least, "most": most}
    metadata = {"doc": doc, "literal": literal, "search": search, **bounds}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Options:
    """A group of keys, which checks its values and records which of them were given.

    Copy it with `replace` or `with_defaults`. `dataclasses.replace` would count every key as given.
    """

    __slots__ = ("__dict__", "_given")  # so that `vars` has only the options

    prefix: ClassVar[str] = ""
    #: Keys that must be given, and keys among its fields that it has no use for.
    needs: ClassVar[tuple[str, ...]] = ()
    unused: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, **values: Any) -> Self:
        options = super().__new__(cls)
        options._set(_given=frozenset(name for name in values if values[name] is not None))
        return options

    def __post_init__(self) -> None:
        for spec in dataclasses.fields(self):
            if spec.metadata:
                value = _checked(self.prefix + spec.name, getattr(self, spec.name), spec)
                self._set(**{spec.name: value})
        self.check()

    def __setstate__(self, state: tuple[dict[str, Any] | None, dict[str, Any]]) -> None:
        self._set(**state[0] or {}, **state[1])

    def check(self) -> None:
        """Apply the rules that involve several options."""

    @classmethod
    def names(cls) -> list[str]:
        return [spec.name for spec in dataclasses.fields(cls)]

    @property
    def given(self) -> frozenset[str]:
        """The names of the options that the caller gave, even at their default values."""
        return self._given  # type: ignore[attr-defined]

    @property
    def inherited(self) -> frozenset[str]:
        """The names of the options that `with_defaults` has moved from their usual defaults."""
        return frozenset(self.non_default()) - self.given

    def replace(self, **changes: Any) -> Self:
        """A copy with some options changed, which then count as given."""
        unset = {name for name in changes if changes[name] is None}
        return self._copy(changes, self.given.union(changes) - unset)

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy that takes these values for the options that were not given."""
        taken = {name: value for name, value in defaults.items() if name not in self.given}
        return self._copy(taken, self.given)

    def resolving(self, **values: Any) -> Self:
        """A copy with what `auto` has stood for. Which options were given stays as it is."""
        return self._copy(values, self.given)

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.names()}

    def given_values(self) -> dict[str, Any]:
        return {name: value for name, value in self.values().items() if name in self.given}

    def non_default(self) -> dict[str, Any]:
        """The options whose values are not their defaults, which is all that a command must say."""
        specs = (spec for spec in dataclasses.fields(self) if spec.metadata)
        values = ((spec, getattr(self, spec.name)) for spec in specs)
        return {spec.name: value for spec, value in values if differs(value, spec.default)}

    def as_keys(self) -> dict[str, Any]:
        """Every value under its key on the command line. Passwords in URIs are left out."""
        keys: dict[str, Any] = {}
        for name, value in self.values().items():
            if isinstance(value, Options):
                keys[name] = getattr(value, "name", None)
                keys |= {f"{name}.{key}": inner for key, inner in value.as_keys().items()}
            else:
                keys[name] = _plain(value)
        return keys

    def _take_none_for_nothing(self, *names: str) -> None:
        """The text `none` overrules a value that a model would pass on, which `null` does not."""
        given = ((name, getattr(self, name)) for name in names)
        self._set(
            **{name: None for name, value in given if isinstance(value, str) and value == "none"}
        )

    def _copy(self, changes: dict[str, Any], given: frozenset[str]) -> Self:
        copy = type(self).__new__(type(self))
        copy._set(_given=given)
        copy.__init__(**self.values() | changes)  # type: ignore[misc]
        return copy

    def _set(self, **values: Any) -> None:
        """Only while the object is being made."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


def differs(value: Any, default: Any) -> bool:
    """Compare with a default, without letting a frame compare itself cell by cell."""
    return not isinstance(value, int | float | str | None) or value != default


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return public(value)
    cells = (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
    )
    return value if all(isinstance(c, int | float | str | None) for c in cells) else IN_MEMORY


def _checked(key: str, value: Any, spec: dataclasses.Field) -> Any:
    kinds = typing.get_args(spec.type) or (spec.type,)
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    require(not isinstance(value, str) or value, f"{key} is empty.")
    if spec.type is Any:  # its owner checks it
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = int(value) if isinstance(value, numbers.Integral) and int in kinds else float(value)
    if type(value) not in kinds:
        wanted = " or ".join(_KINDS[kind] for kind in kinds if kind in _KINDS)
        raise GrabiError(f"{key} must be {wanted}, not {without_secrets(repr(value)):.40}.")

    choices, least, most = (spec.metadata[name] for name in ("choices", "least", "most"))
    if isinstance(value, str) and choices and value not in choices:
        raise unknown(key, value, choices)
    if isinstance(value, int | float):
        require(isinstance(value, int) or math.isfinite(value), f"{key} must be finite.")
        require(least is None or value >= least, f"{key} must be at least {least}, not {value}.")
        require(most is None or value <= most, f"{key} must be at most {most}, not {value}.")
    return value
