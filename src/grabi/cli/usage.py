"""The verbs, the keys that each acts on, and `--help`."""

from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import grabi.conf
from grabi.partition.errors import GrabiError
from grabi.trainer.algorithms.options import ALGORITHMS
from grabi.trainer.job import Job

_ALWAYS = ("ranks", "threads", "timeout", "out", "overwrite")
_SPLIT = (
    "data.test_path",
    "data.holdout",
    "data.validation",
    "data.shards",
    "data.split",
    "data.min_user",
    "data.min_item",
)
_QUERY = ("model", "users", "items", "k", "allow", "deny", "titles", "spreadsheet_safe")
_LAYOUT = ("data", "algo", "partition", "layers", "whole", "network", "memory_gb", "dtype", "seed")


@dataclass
class Verb:
    does: str
    keys: tuple[str, ...]  # a group stands for all its keys
    but: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()


VERBS = {
    "train": Verb(
        "read, partition, train and evaluate; write the model",
        (*_LAYOUT, "device", "kernels", "patience", "k", "init", "checkpoint", "report", "titles"),
    ),
    "recommend": Verb(
        "the best items for users, or the best users for items",
        (*_QUERY, "data", "history", "keep_seen", "flag_fallback"),
        ("data.path", *_SPLIT),
        ("model",),
    ),
    "similar": Verb(
        "the items most like an item, or the users most like a user", _QUERY, needs=("model",)
    ),
    "predict": Verb(
        "score the pairs in data.path",
        ("model", "data", "titles", "spreadsheet_safe"),
        _SPLIT,
        ("model", "data.path"),
    ),
    "evaluate": Verb(
        "measure a model on data.path", ("model", "data", "k"), _SPLIT, ("model", "data.path")
    ),
    "export": Verb(
        "write a model's vectors for other tools",
        ("model", "format", "fold_biases", "spreadsheet_safe"),
        needs=("model",),
    ),
    "partition": Verb(
        "write shards for `ranks` ranks, to train on later", _LAYOUT, ("data.shards",)
    ),
    "compare": Verb("price every cut and layer count for `ranks` ranks", _LAYOUT, ("data.shards",)),
    "generate": Verb("write a synthetic graph", ("graph", "seed")),
}


def check_keys(name: str, job: Job) -> None:
    """Refuse a key that the verb would ignore, and ask for one that it needs."""
    verb = VERBS[name]
    given = job.changed()
    for group, options in vars(job).items():
        if is_dataclass(options):
            given += [f"{group}.{key}" for key in options.changed()]  # type: ignore[union-attr]
            given += [group] * (getattr(options, "name", "auto") != "auto")
    for key in given:
        if key in verb.but or not {key, key.split(".")[0]} & {*verb.keys, *_ALWAYS}:
            raise GrabiError(f"{key} cannot act in `grabi {name}`.")
    for key in verb.needs:
        if key not in given:
            raise GrabiError(f"`grabi {name}` needs {key}=...")


def usage() -> str:
    cuts = sorted(path.stem for path in Path(grabi.conf.__file__).parent.glob("partition/*.yaml"))
    groups = [spec.type for spec in fields(Job) if is_dataclass(spec.type)]
    lines = [
        "usage: grabi VERB key=value ... [--multirun] [--cfg job] [--config-dir DIR]",
        "",
        *(f"  {name:<12}{verb.does}" for name, verb in VERBS.items()),
        "",
        "example: grabi train data.path=ratings.csv algo.dim=64 ranks=4 out=model",
        "",
        *(line for options in (*groups, Job) for line in _keys(options)),
        f"  {'partition=auto':<28}{', '.join(cuts)}",
    ]
    for name, algo in ALGORITHMS.items():
        lines += ["", f"algo={name}: {algo.__doc__}", *_keys(algo)]
    return "\n".join(lines)


def reference() -> str:
    """The tables of docs/config.md."""
    from grabi.partition.cuts import all_cuts

    groups = {spec.name: spec.type for spec in fields(Job) if is_dataclass(spec.type)}
    sections = {
        "Top level": _described(Job),
        **{name: _described(kind) for name, kind in groups.items()},
    }
    sections |= {f"algo={name}": _described(algo) for name, algo in ALGORITHMS.items()}
    common = sections["partition"] = _described(all_cuts()["bicut"])
    for name, cut in all_cuts().items():
        common += [(key, default, f"`{name}`: {doc}") for key, default, doc in _described(cut)[1:]]
    return "".join(
        f"\n## {title}\n\n| Key | Default | Meaning |\n|---|---|---|\n"
        + "".join(f"| `{key}` | {default} | {doc} |\n" for key, default, doc in rows)
        for title, rows in sections.items()
    )


def _keys(options: Any) -> list[str]:
    return [f"  {f'{key}={default}':<27} {doc}" for key, default, doc in _described(options)]


def _described(options: Any) -> list[tuple[str, str, str]]:
    """Each key, with its default and its meaning."""
    rows = []
    for spec in filter(lambda spec: spec.metadata, fields(options)):
        default = "" if spec.default is None else str(spec.default).lower()
        choices = spec.metadata["choices"] if spec.type in (str, str | None) else ()
        doc = spec.metadata["doc"] + (f" ({', '.join(choices)})" if choices else "")
        rows.append((options.prefix + spec.name, default, doc))
    return rows
