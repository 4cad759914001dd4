"""From keys, as the command line and Python spell them, to a validated job."""

from collections.abc import Iterator
from dataclasses import Field, fields
from typing import Any, TypeVar

from grabi.base.errors import GrabiError, require, unknown
from grabi.config.algorithms import ALGORITHMS, Algorithm
from grabi.config.algorithms.rankers import RANKERS
from grabi.config.cuts import CUTS
from grabi.config.data import Data
from grabi.config.jobs import VERBS
from grabi.config.options import Options, differs
from grabi.config.parts import Tuning

Kind = TypeVar("Kind", bound=Options)

#: Every top-level key of every verb.
TOP_LEVEL: dict[str, Field] = {spec.name: spec for kind in VERBS.values() for spec in fields(kind)}
#: The groups whose keys depend on a choice, such as `algo=als`.
CHOICES: dict[str, dict[str, Any]] = {"algo": ALGORITHMS, "ranker": RANKERS, "partition": CUTS}
#: The groups that always have the same keys.
GROUPS: dict[str, Any] = {
    name: spec.type for name, spec in TOP_LEVEL.items() if not spec.metadata and name not in CHOICES
}
#: The groups that `group=true` turns on, with the key that this is short for.
SWITCHES = {"links": "links.enabled"}


def job_of(kind: type[Kind], keys: dict[str, Any], caller: str = "this call") -> Kind:
    """Make a job from keys. A key that the job would ignore is refused.

    At its default value such a key does no harm, and passes, so that one file can serve all verbs.
    """
    mine = kind.names()
    values = _top_level_values(keys, mine)
    changed = list(_changed_keys(values))
    for key in changed:
        group = key.partition(".")[0]
        acts = group in mine and key not in kind.unused and group not in kind.unused
        require(acts, f"{key} cannot act in {caller}.")
    job = kind(**{name: value for name, value in values.items() if name in mine})
    for key in kind.needs:
        require(key in changed, f"{caller} needs {key}=...")
    return job


def _top_level_values(keys: dict[str, Any], mine: list[str]) -> dict[str, Any]:
    """Dotted keys are gathered into their groups. Those of data, tune and algo may drop it."""
    values: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for key, value in keys.items():
        key = SWITCHES.get(key, key) if isinstance(value, bool) else key
        group, _, name = key.partition(".")
        if group in CHOICES or group in GROUPS:
            options = nested.setdefault(group, {})
            if name or isinstance(value, dict):
                options |= {name: value} if name else value
            else:
                values[group] = value
        elif key in mine or (key in TOP_LEVEL and key not in Algorithm.names()):
            values[key] = value
        elif key in Data.names():
            nested.setdefault("data", {})[key] = value
        elif key in Tuning.names():
            nested.setdefault("tune", {})[key] = value
        elif any(key in algo.names() for algo in ALGORITHMS.values()):
            nested.setdefault("algo", {})[key] = value
        else:
            raise unknown("key", key, [*TOP_LEVEL, *Data.names()])
    return values | {group: _group(group, values.get(group), nested[group]) for group in nested}


def _group(group: str, chosen: Any, options: dict[str, Any]) -> Options:
    """`chosen` is a name, a dataclass or one of its instances, or None for the default."""
    chosen = chosen or GROUPS.get(group, "auto")
    if group in CHOICES and isinstance(chosen, str):
        if chosen not in CHOICES[group]:
            raise unknown(group, chosen, CHOICES[group])
        chosen = CHOICES[group][chosen]
    chosen = chosen() if isinstance(chosen, type) and issubclass(chosen, Options) else chosen
    kinds: tuple[type[Options], ...] = (
        (*CHOICES[group].values(),) if group in CHOICES else (GROUPS[group],)
    )
    if not isinstance(chosen, kinds):
        raise GrabiError(f"{group} cannot be {chosen!r}.")
    for name in options.keys() - chosen.names():
        if owners := [n for n, kind in CHOICES.get(group, {}).items() if name in kind.names()]:
            raise GrabiError(
                f"{group}.{name} cannot act here. It needs {group}={' or '.join(owners)}."
            )
        raise unknown("key", f"{group}.{name}", (f"{group}.{n}" for n in chosen.names()))
    return chosen.replace(**options)


def _changed_keys(values: dict[str, Any]) -> Iterator[str]:
    for name, value in values.items():
        if not isinstance(value, Options):
            if differs(value, TOP_LEVEL[name].default):
                yield name
            continue
        yield from (f"{name}.{key}" for key in value.non_default())
        if getattr(value, "name", "auto") != "auto":
            yield name
