"""`grabi --help`, which lists the verbs, and `grabi VERB --help`, which lists a verb's keys."""

import textwrap
from dataclasses import fields
from typing import Any

from grabi.config.algorithms import ALGORITHMS
from grabi.config.jobs import VERBS, Job
from grabi.config.keys import CHOICES, GROUPS, TOP_LEVEL

_WIDTH, _INDENT = 100, 30
_FOR_CLUSTERS = (
    *("ranks", "timeout", "layers", "whole", "memory_gb", "partition", "network"),
    *("data.local", "data.shards"),
)

Row = tuple[str, str, str]


def usage(verb: str | None = None) -> str:
    if verb in VERBS:
        return "\n".join(_usage_of(verb, VERBS[verb]))
    lines = [
        "grabi turns a log of ratings, clicks or purchases into recommendations.",
        "",
        "usage: grabi VERB key=value ...",
        "",
        *(f"  {name:<12}{job.__doc__}" for name, job in VERBS.items()),
        "",
        "To begin:",
        *(f"  grabi {name} {VERBS[name].example}" for name in ("train", "recommend")),
        "",
        "`grabi VERB --help` lists a verb's keys.",
    ]
    return "\n".join(lines)


def _usage_of(verb: str, job: type[Job]) -> list[str]:
    rows = _rows_of(job)
    algorithms = ALGORITHMS if "algo" in rows else {}
    first = [*(key.partition("=")[0] for key in job.example.split()), *job.common]
    sections = {"Common keys": [rows.pop(key) for key in first]}
    for key, row in rows.items():
        title = "Keys for reading the log" if key.startswith("data.") else "Other keys"
        if key in _FOR_CLUSTERS or key.partition(".")[0] in _FOR_CLUSTERS:
            title = "Keys for several processes or machines"
        sections.setdefault(title, []).append(row)
    sections = dict(sorted(sections.items(), key=lambda section: "several" in section[0]))
    for name, algo in algorithms.items():
        sections[f"algo={name}: {str(algo.__doc__).rstrip('.')}"] = described(algo)

    lines = [f"grabi {verb}: {job.__doc__}", "", f"example: grabi {verb} {job.example}"]
    for title, some in sections.items():
        lines += ["", f"{title}:", *map(_line, some)]
    return [
        *lines,
        "",
        "Flags: --multirun (a sweep), --cfg job (show the values), --config-dir DIR",
    ]


def _rows_of(job: type[Job]) -> dict[str, Row]:
    """The keys that act in a job."""
    rows = [row for row in described() if row[0] in job.names()]
    for group in job.names():
        if group in GROUPS:
            rows += described(GROUPS[group])
        elif group in CHOICES:
            rows.append((group, "auto", f"one of {', '.join(CHOICES[group])}"))
    if "algo" in job.names():
        rows.append(described(ALGORITHMS["auto"])[0])
    return {row[0]: row for row in rows if not {row[0], row[0].partition(".")[0]} & {*job.unused}}


def _line(row: Row) -> str:
    key, default, doc = row
    start = f"  {key}={default} ".ljust(_INDENT)
    return textwrap.fill(doc, _WIDTH, initial_indent=start, subsequent_indent=" " * _INDENT)


def described(options: Any = None) -> list[Row]:
    """Each key of a group, or else of the top level, with its default and its meaning."""
    prefix, specs = (options.prefix, fields(options)) if options else ("", TOP_LEVEL.values())
    rows = []
    for spec in filter(lambda spec: spec.metadata, specs):
        default = "" if spec.default is None else str(spec.default).lower()
        choices = spec.metadata["choices"] if spec.type in (str, str | None) else ()
        doc = spec.metadata["doc"] + (f" ({', '.join(choices)})" if choices else "")
        rows.append((prefix + spec.name, default, doc))
    return rows
