"""This machine's arithmetic and memory limits, and how near the kernels get to them."""

import argparse
from functools import partial
from statistics import median

import numpy as np
from contenders import timed
from graphs import edges_of

import grabi
from grabi.kernels.cpu.backend import CpuBackend
from grabi.native import threads
from grabi.native.jit import kernel
from grabi.native.row_vectors import REGISTER_LANES, as_rows, axpy, load, prefetch, store

DIM = 64
HELD = 3 * REGISTER_LANES  # four such rows fit AVX2's 16 registers; wider ones would spill


@kernel
def multiply_add(rows: np.ndarray, steps: int) -> None:
    a, b, c, x = load(rows, 0), load(rows, 1), load(rows, 2), load(rows, 3)
    for step in range(steps):
        weight = np.float32(step)
        a, b, c = axpy(weight, x, a), axpy(weight, x, b), axpy(weight, x, c)
    store(rows, 0, axpy(1, a, axpy(1, b, c)))


@kernel
def gather(rows: np.ndarray, picks: np.ndarray, out: np.ndarray) -> None:
    total = load(out, 0)
    for position in range(len(picks) - 16):
        prefetch(rows, picks[position + 16])
        total = axpy(1, load(rows, picks[position]), total)
    store(out, 0, total)


def table(rows: int, width: int = DIM) -> np.ndarray:
    return as_rows(CpuBackend().empty(rows, width).uniform_().numpy())


def seconds_on_all_threads(work: object) -> float:
    return median(
        timed(lambda: threads.each(lambda _: work(), range(threads.count())))[0] for _ in range(7)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    count, steps = parser.parse_args().threads, 10**7
    with threads.limit(count):
        seconds = seconds_on_all_threads(lambda: multiply_add(table(4, HELD), 10 * steps))
        flops = count * 10 * steps * 6 * HELD / seconds
        reads = {}
        for rows in (10_700, 70_000):
            source = table(rows)
            picks = np.random.default_rng(0).integers(rows, size=steps, dtype=np.int32)
            reads[rows] = (
                count * steps / seconds_on_all_threads(partial(gather, source, picks, table(1)))
            )
    print(f"Multiply-adds: {flops / 1e9:.0f} GFLOP/s.")
    for rows, rate in reads.items():
        print(f"Random rows of {rows:,}: {rate * 4 * DIM / 1e9:.0f} GB/s.")

    edges, both = edges_of("10M"), 2 / sum(1 / rate for rate in reads.values())
    print(
        "| Algorithm | GFLOP/s | of the limit | Rows, GB/s | of random reads |\n" + "|---" * 5 + "|"
    )
    # Per edge: row operations of 2·D flops, and rows read. sgd reads items alone.
    for algo, operations, rows, limit in (
        (grabi.ALS(dim=DIM, epochs=7), 14, 8, both),
        (grabi.IALS(dim=DIM, epochs=7), 14, 8, both),
        (grabi.SGD(dim=DIM, epochs=7), 3, 2, reads[10_700]),
    ):
        epochs = grabi.fit(edges, algo, threads=count).summary["epochs"]
        rate = len(edges) / median(epoch["seconds"] for epoch in epochs)
        done, read = rate * operations * 2 * DIM, rate * rows
        print(
            f"| {algo.name} | {done / 1e9:.0f} | {done / flops:.0%} | "
            f"{read * 4 * DIM / 1e9:.0f} | {read / limit:.0%} |"
        )


if __name__ == "__main__":
    main()
