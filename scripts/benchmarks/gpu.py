"""grabi beside implicit's CUDA ALS on one GPU: epochs, top 10 for all users, and memory."""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import torch
from graphs import Split

import grabi
from grabi.data.generators.planted import log_normal

#: Users, items, edges, and the σ of the items' degrees. `tiny` is for Triton's interpreter.
GRAPHS = {
    "10M": (70_000, 10_700, 10_000_000, 1.5),
    "100M": (480_000, 18_000, 100_000_000, 1.5),
    "sparse": (4_000_000, 1_000_000, 20_000_000, 2.0),
    "tiny": (200, 100, 3_000, 1.0),
}


def seconds_of(work: Callable[[], Any], device: str) -> float:
    wait = torch.cuda.synchronize if device == "cuda" else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def bandwidth(device: str) -> float:
    """Bytes read and written per second, in a copy too large for any cache."""
    source, target = torch.zeros(2, 1 << 27, device=device)
    copies = [seconds_of(lambda: target.copy_(source), device) for _ in range(7)]
    return 2 * source.nbytes / median(copies)


def peer_model(dim: int, epochs: int, device: str) -> Any:
    from implicit.als import AlternatingLeastSquares

    algo = grabi.IALS()
    return AlternatingLeastSquares(
        dim, algo.reg, 1 + algo.alpha, iterations=epochs, use_gpu=device == "cuda", random_state=0
    )


def peer_epoch(split: Split, dim: int, options: argparse.Namespace) -> float:
    """The difference between a long and a short fit, so that its set-up is left out."""
    matrix = split.clicks.matrix

    def fit(epochs: int) -> float:
        model = peer_model(dim, epochs, options.device)
        return seconds_of(lambda: model.fit(matrix, show_progress=False), options.device)

    fit(1)
    turns = [fit(options.epochs) - fit(1) for _ in range(options.rounds)]
    return median(turns) / (options.epochs - 1)


def our_fit(split: Split, name: str, dim: int, options: argparse.Namespace) -> tuple[Any, float]:
    """The model, and the most bytes that its training held on the GPU."""
    on_gpu = options.device == "cuda"
    if on_gpu:
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    edges = (split.clicks if name == "ials" else split).train
    algo = {"algo.dim": dim, "algo.epochs": options.epochs}
    model = grabi.fit(edges, name, device=options.device, kernels="triton", **algo)
    return model, torch.cuda.max_memory_reserved() if on_gpu else float("nan")


def top_ten(model: Any, split: Split, options: argparse.Namespace) -> str:
    """Both tools leave seen items out, with models of the same size."""
    matrix, peer = split.clicks.matrix, peer_model(model.algo.dim, 1, options.device)
    peer.fit(matrix, show_progress=False)
    users = np.flatnonzero(np.diff(matrix.indptr))
    with tempfile.TemporaryDirectory() as folder:
        model.save(folder)
        served = grabi.load(folder, device=options.device)
        tools = served.recommend, functools.partial(peer.recommend, users, matrix[users])
        turns = [[seconds_of(t, options.device) for t in tools] for _ in range(options.rounds + 1)]
    ours, theirs = map(median, zip(*turns[1:], strict=True))
    return f"{ours:.3f} s against implicit's {theirs:.3f} s, {theirs / ours:.1f} times as fast"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", default=["10M", "100M", "sparse"], choices=GRAPHS)
    parser.add_argument("--dims", nargs="+", type=int, default=[64, 128])
    parser.add_argument("--algos", nargs="+", default=["ials", "als", "sgd"])
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--device", default="cuda", help="cpu tries the script out, interpreted")
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        raise SystemExit("This benchmark needs a GPU, and a CUDA build of torch.")

    limit, lists = bandwidth(options.device), []
    card = torch.cuda.get_device_name() if options.device == "cuda" else "No GPU"
    print(f"{card}: {limit / 1e9:.0f} GB/s. Neighbours' rows that are in cache can exceed that.\n")
    print(
        "| Graph | D | Algorithm | grabi, ms | implicit, ms | × grabi's | Rows read, of the "
        "bandwidth | GPU memory, GB | Whole job, s |\n" + "|---" * 9 + "|"
    )
    for graph in options.graphs:
        *sizes, sigma = GRAPHS[graph]
        edges = log_normal(*sizes, sigmas=(1, sigma))
        split = Split(edges, edges[:0])
        for dim in options.dims:
            theirs = peer_epoch(split, dim, options)
            for name in options.algos:
                model, memory = our_fit(split, name, dim, options)
                summary = model.summary
                ours = median(epoch["seconds"] for epoch in summary["epochs"][1:])  # 1 compiles
                passes = 2 * (summary["algo"].get("cg_steps", 0) + 1)
                share = passes * len(edges) * dim * 4 / ours / limit
                phases = ", ".join(f"{p} {s:.1f}" for p, s in summary["seconds"].items() if s)
                print(
                    f"| {graph} | {dim} | {name} | {ours * 1e3:.1f} | {theirs * 1e3:.1f} | "
                    f"{theirs / ours:.1f} | {share:.0%} | {memory / 1e9:.2f} | {phases} |",
                    flush=True,
                )
                if name == "ials" and dim == options.dims[0] and graph != "sparse":
                    lists.append(
                        f"Top 10 for all users of {graph}: {top_ten(model, split, options)}"
                    )
    print("", *lists, sep="\n")


if __name__ == "__main__":
    main()
