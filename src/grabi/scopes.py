"""The keys that each verb and each Python call acts on. Any other key is an error."""

from dataclasses import dataclass

from grabi.base.errors import require
from grabi.config.jobs import Job
from grabi.config.options import Options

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
_DEVICE = ("device", "kernels")
_QUERY = (*_DEVICE, "model", "users", "items", "k", "allow", "deny", "titles", "spreadsheet_safe")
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
        (*_LAYOUT, *_DEVICE, "patience", "k", "init", "checkpoint", "report", "titles"),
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
        (*_DEVICE, "model", "data", "titles", "spreadsheet_safe"),
        _SPLIT,
        ("model", "data.path"),
    ),
    "evaluate": Verb(
        "measure a model on data.path",
        (*_DEVICE, "model", "data", "k"),
        _SPLIT,
        ("model", "data.path"),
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


#: Each call's keys, and those of their groups that it has no use for.
_CALLS = {
    "fit": ((*VERBS["train"].keys, *_ALWAYS), ()),
    "cut": ((*_LAYOUT, "threads"), ("data.path", *_SPLIT)),
    "evaluate": (("data", "k"), ("data.path", *_SPLIT)),
    "recommend": (("data",), ("data.path", *_SPLIT)),
}


def check_verb(name: str, job: Job) -> None:
    verb, command = VERBS[name], f"`grabi {name}`"
    _refuse_others(job, command, (*verb.keys, *_ALWAYS), verb.but)
    for key in verb.needs:
        require(key in _given(job), f"{command} needs {key}=...")


def check_call(name: str, job: Job) -> None:
    _refuse_others(job, f"{name}()", *_CALLS[name])


def _refuse_others(job: Job, where: str, keys: tuple[str, ...], but: tuple[str, ...]) -> None:
    for key in _given(job):
        acts = key not in but and {key, key.split(".")[0]} & {*keys}
        require(acts, f"{key} cannot act in {where}.")


def _given(job: Job) -> list[str]:
    """The keys that are not at their defaults."""
    given = job.changed()
    for group, options in vars(job).items():
        if isinstance(options, Options):
            given += [f"{group}.{key}" for key in options.changed()]
            given += [group] * (getattr(options, "name", "auto") != "auto")
    return given
