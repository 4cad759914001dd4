"""Cuts map each edge to a shard. A new one needs a module here and an entry in conf/partition/."""

import functools
import importlib
import pkgutil

from grabi.partition.cuts.base import Cut


@functools.cache
def all_cuts() -> dict[str, type[Cut]]:
    modules = [
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    ]
    return {
        cut.name: cut
        for module in modules
        for cut in vars(module).values()
        if isinstance(cut, type) and issubclass(cut, Cut) and hasattr(cut, "name")
    }
