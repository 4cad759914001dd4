"""`--help`."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import grabi.conf
from grabi.config.algorithms import ALGORITHMS
from grabi.config.jobs import GROUPS, Job
from grabi.scopes import VERBS


def usage() -> str:
    cuts = sorted(path.stem for path in Path(grabi.conf.__file__).parent.glob("partition/*.yaml"))
    lines = [
        "usage: grabi VERB key=value ... [--multirun] [--cfg job] [--config-dir DIR]",
        "",
        *(f"  {name:<12}{verb.does}" for name, verb in VERBS.items()),
        "",
        "example: grabi train data.path=ratings.csv algo.dim=64 ranks=4 out=model",
        "",
        *(line for options in (*GROUPS.values(), Job) for line in _keys(options)),
        f"  {'partition=auto':<28}{', '.join(cuts)}",
    ]
    for name, algo in ALGORITHMS.items():
        lines += ["", f"algo={name}: {algo.__doc__}", *_keys(algo)]
    return "\n".join(lines)


def _keys(options: Any) -> list[str]:
    return [f"  {f'{key}={default}':<27} {doc}" for key, default, doc in described(options)]


def described(options: Any) -> list[tuple[str, str, str]]:
    """Each key, with its default and its meaning."""
    rows = []
    for spec in filter(lambda spec: spec.metadata, fields(options)):
        default = "" if spec.default is None else str(spec.default).lower()
        choices = spec.metadata["choices"] if spec.type in (str, str | None) else ()
        doc = spec.metadata["doc"] + (f" ({', '.join(choices)})" if choices else "")
        rows.append((options.prefix + spec.name, default, doc))
    return rows
