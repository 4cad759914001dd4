"""One request at a time: beside implicit on gowalla, and beside NumPy on a million items."""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import implicit.cpu.als
import numpy as np
import pyarrow as pa
import scipy.sparse
from graphs import Split, edges_of
from threadpoolctl import threadpool_limits

import grabi

_PEAK = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
_COLD = {
    "grabi": "import grabi; grabi.load('model').recommend([7])",
    "implicit": "import implicit.cpu.als, scipy.sparse; seen = scipy.sparse.load_npz('seen.npz'); "
    "implicit.cpu.als.AlternatingLeastSquares.load('peer.npz').recommend(7, seen[7])",
}


def race(task: str, peer: str, tools: list[Callable[[int], Any]], ids: list, rounds: int) -> None:
    """The tools take turns. The peer's time is its better one, with one BLAS thread or all."""
    contenders = [(tools[0], None), (tools[1], None), (tools[1], 1)]
    turns: list[list[float]] = [[], [], []]
    for _, n in itertools.product(range(rounds), range(3)):
        tool, blas_threads = contenders[n]
        time.sleep(0.1)  # BLAS threads spin for a while after the last turn
        with threadpool_limits(blas_threads, "blas"):
            for one in ids:
                start = time.perf_counter()
                tool(one)
                turns[n].append(time.perf_counter() - start)
    ours, *peers = (1e3 * median(times) for times in turns)
    theirs = min(peers)
    print(
        f"| {task} | {ours:.2f} ms | {peer} | {theirs:.2f} ms | {ours / theirs:.2f} |", flush=True
    )


def cold_starts(folder: str, rounds: int) -> None:
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in _COLD}
    for _, name in itertools.product(range(rounds), _COLD):
        start, command = time.perf_counter(), [sys.executable, "-Wignore", "-c"]
        peak = subprocess.check_output([*command, f"{_COLD[name]}; {_PEAK}"], cwd=folder)
        runs[name].append((time.perf_counter() - start, int(peak) * 1024 / 1e6))
    (ours, our_mb), (theirs, their_mb) = (map(median, zip(*r, strict=True)) for r in runs.values())
    print(
        f"| from a cold process to the first list | {ours:.2f} s, {our_mb:.0f} MB | implicit | "
        f"{theirs:.2f} s, {their_mb:.0f} MB | {ours / theirs:.2f} |"
    )


def on_gowalla(folder: str, rounds: int) -> None:
    edges = edges_of("gowalla")
    split, algo = Split(edges, edges).clicks, grabi.IALS(dim=64)
    grabi.fit(split.train, algo).save(f"{folder}/model")
    model, seen = grabi.load(f"{folder}/model"), split.matrix
    with threadpool_limits(1, "blas"):
        peer = implicit.cpu.als.AlternatingLeastSquares(64, algo.reg, 1 + algo.alpha)
    peer.user_factors, peer.item_factors = split.vectors(model)
    peer.save(f"{folder}/peer.npz")
    scipy.sparse.save_npz(f"{folder}/seen.npz", seen)

    random = np.random.default_rng(0)
    users, items = (random.choice(np.unique(ids), 300).tolist() for ids in split.train.columns)
    rows = {user: seen[user] for user in users}
    visits = {
        user: {"user": ["new"] * row.nnz, "item": row.indices.tolist()}
        for user, row in rows.items()
    }
    denied, allowed = (random.choice(seen.shape[1], n, False).tolist() for n in (100, 2500))
    softmax = grabi.fit(split.train, grabi.Softmax())
    tasks = {
        "one user's top 10": (model.recommend, lambda u: peer.recommend(u, rows[u]), users),
        "one item's 10 most similar": (model.similar, peer.similar_items, items),
        "a new visitor's top 10": (
            lambda u: model.recommend(history=visits[u]),
            lambda u: peer.recommend(0, rows[u], recalculate_user=True),
            users,
        ),
        "the same, by `softmax`": (
            lambda u: softmax.recommend(history=visits[u]),
            lambda u: peer.recommend(0, rows[u], recalculate_user=True),
            users,
        ),
        "the same, from a list of items": (
            lambda u: softmax.recommend(history=visits[u]["item"]),
            lambda u: peer.recommend(0, rows[u], recalculate_user=True),
            users,
        ),
        "a top 10 with 100 items denied": (
            lambda u: model.recommend(u, deny=denied),
            lambda u: peer.recommend(u, rows[u], filter_items=denied),
            users,
        ),
        "a top 10 among 2,500 allowed items": (
            lambda u: model.recommend(u, allow=allowed),
            lambda u: peer.recommend(u, rows[u], items=allowed),
            users,
        ),
    }
    for task, (*tools, ids) in tasks.items():
        race(task, "implicit", tools, ids, rounds)
    cold_starts(folder, 2 * rounds + 1)


def on_a_million_items(rounds: int) -> None:
    """The vectors are random and equally long, so that no item can be passed over unread."""
    items, random = np.arange(1_000_000), np.random.default_rng(0)
    model = grabi.fit(pa.table({"user": items % 50_000, "item": items}), grabi.IALS(epochs=1))
    x, y = model._trained.users.vectors, model._trained.items.vectors
    for table in (x, y):
        table[:] = random.normal(size=table.shape)
        table /= np.linalg.norm(table, axis=1, keepdims=True)
    denied = random.choice(items, 1000).tolist()

    def with_numpy(user: int) -> np.ndarray:
        return np.argpartition(y @ x[user], -10)[-10:]

    for task, deny in (("top 10 of 1M items", None), ("the same, denying 1,000", denied)):
        tools = [lambda user, deny=deny: model.recommend(user, deny=deny), with_numpy]
        race(task, "NumPy", tools, list(range(20)), rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print("| Request | grabi | Peer | Its time | Ratio of times |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        on_gowalla(folder, options.rounds)
    on_a_million_items(options.rounds)


if __name__ == "__main__":
    main()
