"""A digest of all that numba compiles into a kernel, for the key of its cache.

numba freezes the constants that a kernel reads, and links in the functions that it calls, from
whichever files they come. Its own key covers only the kernel's bytecode.
"""

import contextlib
import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

#: Code in these packages is known by its name, as their versions are part of the cache's path.
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}


def fingerprint(function: Callable) -> str:
    """Return a digest of a function's code, and of the code and constants that it refers to."""
    return hashlib.sha256("\0".join(_described(function, (), {})).encode()).hexdigest()


def _described(value: Any, names: tuple[str, ...], visited: dict[Any, int]) -> Iterator[str]:
    """Yield text that describes `value`. `names` are those that the code which reads it uses."""
    if isinstance(value, tuple | list):
        yield f"{type(value).__name__} {len(value)}"
        for item in value:
            yield from _described(item, names, visited)
    elif isinstance(value, set | frozenset):
        yield from _described(sorted(value, key=repr), names, visited)
    elif isinstance(value, dict):
        yield from _described([*value.items()], names, visited)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames}"
        yield from _described(value.co_consts, names, visited)
    elif isinstance(value, ModuleType | FunctionType | type):
        yield from _definition(value, names, visited)
    elif callable(value) and hasattr(value, "__wrapped__"):  # a kernel or an intrinsic
        yield from _described(inspect.unwrap(value), names, visited)
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _definition(value: Any, names: tuple[str, ...], visited: dict[Any, int]) -> Iterator[str]:
    """Describe a module, a function or a class. One that is met again is only referred to."""
    is_module = isinstance(value, ModuleType)
    module, key = (value.__name__, (value, names)) if is_module else (value.__module__, value)
    yield f"{module} {value.__name__} {visited.get(key)}"
    if key in visited or str(module).partition(".")[0] in _LIBRARIES:
        return
    visited[key] = len(visited)
    if is_module:
        parts: Any = _selected(vars(value), names)
    elif isinstance(value, type):
        methods = [one for one in vars(value).values() if isinstance(one, FunctionType)]
        parts = (
            value.__bases__,
            getattr(value, "_fields", ()),
            methods,
            _selected(vars(value), names),
        )
    else:
        names = tuple(_names_in(value.__code__))
        outer = _selected(value.__globals__, names), [*_closure_of(value)]
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, outer
    yield from _described(parts, names, visited)


def _selected(namespace: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the names of the globals and attributes in code, and in the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _closure_of(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents
