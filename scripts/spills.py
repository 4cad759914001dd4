"""Compiles the Triton kernels for a GPU that need not be here, and lists their registers.

It fails if any kernel spills them. No kernel runs.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)  # Triton reads it as it is imported

import torch
import triton
from triton.backends.compiler import GPUTarget

from grabi.kernels.triton.backend import TritonBackend
from grabi.kernels.types import Adjacency, Descending, Descent, Factors, Groups, LeastSquares, Terms


def every_launch(width: int) -> None:
    """Ask for each kernel in each of its forms, on a short row, a long one and a hub."""
    kernels, starts = TritonBackend(torch.device("cpu")), torch.tensor([0, 3, 100, 2000])
    adjacency = Adjacency(starts, torch.zeros(2000, dtype=torch.int32))
    table, per_row, per_edge = torch.zeros(3, width), torch.ones(3), torch.ones(2000)
    plain, biased, terms = Factors(table), Factors(table, per_row), Terms(per_edge, per_edge)

    kernels.edge_dots(adjacency, table, table)
    kernels.neighbour_sum(adjacency, per_edge, table)
    kernels.scalar_sum(adjacency, per_edge)
    for rows, gram in ((biased, None), (plain, table[:1])):
        for right_side in (None, rows):
            problem = LeastSquares(terms, per_row, 1.0, gram, right_side)
            kernels.least_squares(adjacency, problem, rows, rows, 3)
        kernels.residuals(adjacency, terms, rows, rows, summed=False)
    batch = Adjacency(starts, adjacency.neighbours, torch.arange(3))
    side = Descending(batch, terms, 3, biased, per_row, per_row, per_row)
    kernels.descend(side, side, Descent(*[1.0] * 7))
    kernels.softmax_sums(table, per_row, Groups(starts[:2], table[None], len(table)), 10.0)

    numbers, pairs = torch.arange(3, dtype=torch.int32), (torch.arange(3), torch.arange(3))
    kernels.scorer.shortlist(table, [table, per_row, numbers, numbers], pairs, 2)


def compiled_kernels(width: int, architecture: int) -> Iterator[Any]:
    driver = mock.Mock(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    triton.runtime.driver.set_active(driver)
    found = {}

    def compile_only(kernel: Any, programs: tuple[int, ...]) -> Any:
        def keep(*arguments: Any, **constants: Any) -> None:
            compiled = kernel.warmup(*arguments, grid=programs, **constants)
            found[compiled.hash] = compiled

        return keep

    with mock.patch.object(triton.JITFunction, "__getitem__", compile_only):
        every_launch(width)
    yield from found.values()


def resources(compiled: Any) -> tuple[int, int]:
    """A thread's registers, and the bytes that it spills."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        used = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return int(used["REG"]), int(used["STACK"]) + int(used["LOCAL"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, default=[20, 32, 64, 128, 256, 2048])
    parser.add_argument("--architecture", type=int, default=90, help="90 is the H100 and H200")
    options = parser.parse_args()
    print("| D | Kernel | Forms | Most registers | Spilled bytes |\n" + "|---" * 5 + "|")
    spilled = 0
    for width in options.dims:
        forms: dict[str, list[tuple[int, int]]] = {}
        for compiled in compiled_kernels(width, options.architecture):
            forms.setdefault(compiled.name, []).append(resources(compiled))
        for name, used in forms.items():
            registers, spills = map(max, zip(*used, strict=True))
            print(f"| {width} | {name} | {len(used)} | {registers} | {spills} |", flush=True)
            spilled += spills
    sys.exit("Some kernels spill registers." if spilled else 0)


if __name__ == "__main__":
    main()
