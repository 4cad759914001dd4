"""Speeds up Triton's interpreter, which runs the GPU's kernels where there is no GPU."""

import importlib.util
import os


def patch_once_per_launch():
    """The interpreter patches `triton.language` again at each call within a kernel.

    That takes half of its time, and changes nothing after the first call from a module.
    """
    if not (os.environ.get("TRITON_INTERPRET") and importlib.util.find_spec("triton")):
        return
    from triton.runtime import interpreter

    if not hasattr(interpreter, "_patch_lang"):  # a private name, and Triton is not pinned
        return
    patch, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    def patch_once(function):
        if function.__module__ not in patched:
            patched[function.__module__] = patch(function)
        return patched[function.__module__]

    def launch_afresh(*arguments, **constants):
        patched.clear()
        return launch(*arguments, **constants)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, launch_afresh
