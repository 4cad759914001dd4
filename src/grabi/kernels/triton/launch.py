"""Launch Triton kernels. Every launch goes through this module."""

from typing import Any

import numpy as np
import triton

#: Decorates a kernel that the host launches. It is not recompiled for special values of the counts.
kernel = triton.jit(do_not_specialize=["count", "steps", "candidates", "groups", "per_query"])


def interpreted() -> bool:
    """Return whether `TRITON_INTERPRET=1` makes Triton run kernels in NumPy, on CPU tensors."""
    return triton.knobs.runtime.interpret


def launch(function: Any, programs: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    if not all(programs):
        return
    with np.errstate(all="ignore"):  # a GPU overflows in silence, and so must the interpreter
        function[programs](*arguments, **constants, enable_fp_fusion=True)


def over_rows(function: Any, count: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel whose programs each take ROWS of `count` rows or pieces."""
    launch(function, (triton.cdiv(count, constants["ROWS"]),), count, *arguments, **constants)
