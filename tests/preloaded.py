"""What the shared ranks import once, before they are forked, to spare each rank the time."""

import gc

import grabi.api
import grabi.kernels.cpu.backend  # noqa: F401
import interpreter
import support  # noqa: F401

gc.set_threshold(50_000)  # as in conftest.py
interpreter.patch_once_per_launch()
