"""From keyword arguments to a validated job."""

from dataclasses import fields, replace
from typing import Any

from grabi.base.errors import GrabiError, unknown
from grabi.config.algorithms import ALGORITHMS
from grabi.config.jobs import GROUPS, Job
from grabi.config.options import Data, Options
from grabi.partition.cuts import all_cuts


def job_of(keys: dict[str, Any]) -> Job:
    """Keys are spelled as on the command line. A key of `data.` may drop that prefix."""
    choices = group_choices()
    plain: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {group: {} for group in (*choices, *GROUPS)}
    for key, value in keys.items():
        group, _, name = key.partition(".")
        if name and group in nested:
            nested[group][name] = value
        elif key in nested and isinstance(value, dict):
            nested[key] |= value
        elif key in _names(Job):
            plain[key] = value
        elif key in _names(Data):
            nested["data"][key] = value
        else:
            of_algos = [f"algo.{name}" for algo in ALGORITHMS.values() for name in _names(algo)]
            raise unknown(
                "key",
                key,
                [f"algo.{key}"] if f"algo.{key}" in of_algos else [*_names(Job), *_names(Data)],
            )

    for group, options in nested.items():
        chosen = plain.get(group) or ("auto" if group in choices else getattr(Job(), group))
        if group in choices and isinstance(chosen, str):
            if chosen not in choices[group]:
                raise unknown(group, chosen, choices[group])
            chosen = choices[group][chosen]
        chosen = chosen() if isinstance(chosen, type) and issubclass(chosen, Options) else chosen
        if not isinstance(chosen, Options) or chosen.prefix != f"{group}.":
            raise GrabiError(f"{group} cannot be {chosen!r}.")
        for name in options.keys() - _names(chosen):
            raise unknown("key", f"{group}.{name}", (f"{group}.{n}" for n in _names(chosen)))
        plain[group] = replace(chosen, **options)
    return Job(**plain)


def group_choices() -> dict[str, dict[str, Any]]:
    return {"algo": ALGORITHMS, "partition": all_cuts()}


def _names(options: Any) -> list[str]:
    return [spec.name for spec in fields(options)]
