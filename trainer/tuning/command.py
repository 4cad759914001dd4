"""The `train` commands that repeat a job."""

import json
import shlex
from typing import Any

from grabi.base.text import public
from grabi.config.algorithms import Algorithm
from grabi.config.data import Splitting
from grabi.config.facts import Facts
from grabi.config.jobs import Train
from grabi.config.links import Links
from grabi.config.options import Options

#: Stands in a command for a table that was given in Python.
PLACEHOLDER = "FILE"


def command_for(job: Train, facts: Facts) -> str:
    """Only the keys that decide the model, so that it runs on any layout."""
    deciding = job.deciding_keys()
    top = {key: value for key, value in job.non_default().items() if key in deciding}
    keys = _keys("data", job.data) | _choice("algo", job.algo, type(job.algo)().for_data(facts))
    if isinstance(job.ranker, Algorithm):
        keys |= _choice("ranker", job.ranker, type(job.ranker)().beside(job.algo, facts))
    if "keep_times" not in job.data.given:
        keys.pop("data.keep_times", None)
    if job.links.are_asked_for:
        usual, options = Links().for_data(facts).values(), job.links.for_data(facts).values()
        needed = [n for n in options if options[n] != usual[n] or n == "trend_half_life"]
        keys |= {"links": True} | {f"links.{n}": _or_none(options[n]) for n in needed}
    spelled = (f"{key}={_spelled(key, value)}" for key, value in (keys | top).items())
    return shlex.join(["grabi", "train", *spelled])


def without_test(job: Train) -> Train:
    """The job that only trains, on all rows."""
    if job.data.shards:
        return job.replace(refit=True)
    filters = {name: getattr(job.data, name) for name in ("min_user", "min_item")}
    data = job.data.replace(**Splitting(holdout=0, **filters).values(), test_path=None)
    return job.replace(data=data, refit=None, k=None, min_hit=None)


def _or_none(value: Any) -> Any:
    return "none" if value is None else value


def _keys(group: str, options: Options) -> dict[str, Any]:
    return {f"{group}.{name}": value for name, value in options.non_default().items()}


def _choice(group: str, algo: Algorithm, unasked: Algorithm | None) -> dict[str, Any]:
    """The algorithm's keys, including defaults that data-dependent defaults would override."""
    moved = [name for name in algo.names() if unasked and name in algo.given & unasked.inherited]
    return (
        {group: algo.name} | _keys(group, algo) | {f"{group}.{n}": getattr(algo, n) for n in moved}
    )


def _spelled(key: str, value: Any) -> str:
    if key.endswith("_features") and not isinstance(value, str):
        return PLACEHOLDER
    if isinstance(value, dict | list):
        return json.dumps(value, separators=(",", ":"), ensure_ascii=False)
    return str(value).lower() if isinstance(value, bool) else public(str(value))
