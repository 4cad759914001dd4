"""Validated options. These dataclasses are the schema of the command line and the Python API."""

import dataclasses
import math
import numbers
import os
import typing
from dataclasses import dataclass, field
from typing import Any, ClassVar

from grabi.base.errors import GrabiError, require, unknown
from grabi.base.text import public

_KINDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


def option(
    default: Any,
    doc: str,
    *,
    choices: tuple[str, ...] = (),
    least: float | None = None,
    most: float | None = None,
    literal: bool = False,
) -> Any:
    """A field that carries its own documentation and bounds. `choices` binds only text.

    A `literal` value, such as a path, is taken as typed, and never as Hydra's syntax.
    """
    metadata = {"doc": doc, "choices": choices, "least": least, "most": most, "literal": literal}
    return field(default=default, metadata=metadata)


@dataclass
class Options:
    """Checks every `option` of a subclass on construction."""

    prefix: ClassVar[str] = ""
    #: Keys that must be given, and keys among its fields that it has no use for.
    needs: ClassVar[tuple[str, ...]] = ()
    unused: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for spec in dataclasses.fields(self):
            if spec.metadata:
                value = _checked(self.prefix + spec.name, getattr(self, spec.name), spec)
                setattr(self, spec.name, value)
        self.check()

    def check(self) -> None:
        """Rules that involve several options."""

    def as_keys(self) -> dict[str, Any]:
        """Every value under its key on the command line. Passwords in URIs are left out."""
        keys: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Options):
                keys |= {name: getattr(value, "name", None), **value.as_keys()}
            else:
                keys[self.prefix + name] = _plain(value)
        return keys

    def changed(self) -> list[str]:
        """The names of the options that are not at their defaults."""
        specs = dataclasses.fields(self)
        return [s.name for s in specs if s.metadata and differs(getattr(self, s.name), s.default)]


def differs(value: Any, default: Any) -> bool:
    """A frame would compare cell by cell."""
    return not isinstance(value, int | float | str | None) or value != default


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return public(value)
    cells = (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
    )
    return value if all(isinstance(c, int | float | str | None) for c in cells) else "(in memory)"


def _checked(key: str, value: Any, spec: dataclasses.Field) -> Any:
    kinds = typing.get_args(spec.type) or (spec.type,)
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if spec.type is Any:  # its owner checks it
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = int(value) if isinstance(value, numbers.Integral) and int in kinds else float(value)
    if type(value) not in kinds:
        wanted = " or ".join(_KINDS[kind] for kind in kinds if kind in _KINDS)
        raise GrabiError(f"{key} must be {wanted}, not {value!r:.40}.")

    require(value != "", f"{key} is empty.")
    choices, least, most = (spec.metadata[name] for name in ("choices", "least", "most"))
    if isinstance(value, str) and choices and value not in choices:
        raise unknown(key, value, choices)
    if isinstance(value, int | float):
        require(isinstance(value, int) or math.isfinite(value), f"{key} must be finite.")
        require(least is None or value >= least, f"{key} must be at least {least}, not {value}.")
        require(most is None or value <= most, f"{key} must be at most {most}, not {value}.")
    return value
