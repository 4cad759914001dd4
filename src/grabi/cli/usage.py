"""The verbs, the keys that each acts on, and `--help`."""

from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import grabi.conf
from grabi.partition.errors import GrabiError
from grabi.trainer.algorithms.options import ALGORITHMS
from grabi.trainer.job import Job

_ALWAYS = ("ranks", "threads", "timeout", "out", "overwrite")
_SPLIT = ("data.test_path", "data.holdout", "data.validation", "data.shards")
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
        (*_LAYOUT, "device", "kernels", "patience", "k"),
    ),
    "partition": Verb(
        "write shards for `ranks` ranks, to train on later", _LAYOUT, ("data.shards",)
    ),
    "compare": Verb("price every cut and layer count for `ranks` ranks", _LAYOUT, ("data.shards",)),
    "generate": Verb("write a synthetic graph", ("graph", "seed")),
    "evaluate": Verb(
        "measure a model on data.path", ("model", "data", "k"), _SPLIT, ("model", "data.path")
    ),
    "predict": Verb(
        "score the pairs in data.path", ("model", "data"), _SPLIT, ("model", "data.path")
    ),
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


def _keys(options: Any) -> list[str]:
    lines = []
    for spec in filter(lambda spec: spec.metadata, fields(options)):
        default = "" if spec.default is None else str(spec.default).lower()
        choices = spec.metadata["choices"] if spec.type in (str, str | None) else ()
        doc = spec.metadata["doc"] + (f" ({', '.join(choices)})" if choices else "")
        lines.append(f"  {f'{options.prefix}{spec.name}={default}':<27} {doc}")
    return lines
