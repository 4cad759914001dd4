"""The `train` command that repeats a job."""

import json
import re
import shlex
from typing import Any

from grabi.base.text import public
from grabi.config.jobs import Train
from grabi.config.options import Options


def command_for(job: Train) -> str:
    """Only the keys that decide the model, so that it runs on any layout."""

    def changed(options: Options) -> list[str]:
        values = options.non_default().items()
        return [f"{options.prefix}{name}={_spelled(name, value)}" for name, value in values]

    deciding = job.deciding_keys()
    top = [key for key in changed(job) if key.partition("=")[0] in deciding]
    keys = [*changed(job.data), f"algo={job.algo.name}", *changed(job.algo), *top]
    return shlex.join(["grabi", "train", *keys])


def _spelled(name: str, value: Any) -> str:
    if name.endswith("_features") and not isinstance(value, str):
        return "FILE"  # stands for a table that was given in Python
    if isinstance(value, dict | list):  # Hydra's syntax is JSON's, with bare keys
        return re.sub(
            r'"([^"]*)":', r"\1:", json.dumps(value, separators=(",", ":"), ensure_ascii=False)
        )
    return str(value).lower() if isinstance(value, bool) else public(str(value))
