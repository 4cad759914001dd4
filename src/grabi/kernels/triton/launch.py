"""The one place where kernels start."""

from typing import Any

import numpy as np
import triton

#: Marks a function that the host launches. Triton would compile it again for special counts.
kernel = triton.jit(do_not_specialize=["count", "steps", "candidates", "groups", "per_query"])


def interpreted() -> bool:
    """Whether `TRITON_INTERPRET=1` has Triton run kernels in NumPy, on the CPU's tensors."""
    return triton.knobs.runtime.interpret


def launch(function: Any, programs: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    if not all(programs):
        return
    with np.errstate(all="ignore"):  # a GPU overflows in silence, and so must the interpreter
        function[programs](*arguments, **constants, enable_fp_fusion=True)


def over_rows(function: Any, count: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel whose programs each take ROWS of `count` rows or pieces."""
    launch(function, (triton.cdiv(count, constants["ROWS"]),), count, *arguments, **constants)
