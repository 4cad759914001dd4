"""`--help`."""

from dataclasses import fields
from typing import Any

from grabi.config.algorithms import ALGORITHMS
from grabi.config.cuts import CUTS
from grabi.config.jobs import VERBS
from grabi.config.keys import GROUPS, TOP_LEVEL


def usage() -> str:
    lines = [
        "usage: grabi VERB key=value ... [--multirun] [--cfg job] [--config-dir DIR]",
        "",
        *(f"  {name:<12}{verb.__doc__}" for name, verb in VERBS.items()),
        "",
        "example: grabi train data.path=ratings.csv algo.dim=64 ranks=4 out=model",
        "",
        *(line for options in (*GROUPS.values(), None) for line in _keys(options)),
        f"  {'partition=auto':<28}{', '.join(sorted(CUTS))}",
    ]
    for name, algo in ALGORITHMS.items():
        lines += ["", f"algo={name}: {algo.__doc__}", *_keys(algo)]
    return "\n".join(lines)


def _keys(options: Any) -> list[str]:
    return [f"  {f'{key}={default}':<27} {doc}" for key, default, doc in described(options)]


def described(options: Any = None) -> list[tuple[str, str, str]]:
    """Each key of a group, or else of the top level, with its default and its meaning."""
    prefix, specs = (options.prefix, fields(options)) if options else ("", TOP_LEVEL.values())
    rows = []
    for spec in filter(lambda spec: spec.metadata, specs):
        default = "" if spec.default is None else str(spec.default).lower()
        choices = spec.metadata["choices"] if spec.type in (str, str | None) else ()
        doc = spec.metadata["doc"] + (f" ({', '.join(choices)})" if choices else "")
        rows.append((prefix + spec.name, default, doc))
    return rows
