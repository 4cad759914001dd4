"""Whole processes: start-up, a job from a CSV file beside the peers', and two ranks beside one."""

import argparse
import contextlib
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import pyarrow.csv
from contenders import FIELDS
from graphs import Split, data_file, edges_of

GRABI = "-m", "grabi"
PEERS = {"cmfrec": "als", "implicit": "ials", "LIBMF": "sgd", "Spark": "spark"}


def run(*arguments: object) -> tuple[float, str]:
    start = time.perf_counter()
    line = [sys.executable, *map(str, arguments)]
    printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - start, printed


def start_up(folder: Path, options: argparse.Namespace) -> None:
    train, test = (data_file(f"ml-1m/{part}.csv.gz") for part in ("train", "test"))
    job = (
        "train",
        f"data.path={train}",
        f"data.test_path={test}",
        "algo=als",
        f"out={folder}/m",
        "overwrite=true",
    )
    print("| Command | s | Importing | s | Ratio |\n" + "|---" * 5 + "|")
    for name, command, imports in (
        ("--help", ["--help"], "hydra, rich"),
        ("train on ml-1m", job, "torch, numba"),
    ):
        run(*GRABI, *command)  # fills the caches
        pairs = [
            (run(*GRABI, *command)[0], run("-c", f"import {imports}")[0])
            for _ in range(options.rounds)
        ]
        mine, theirs = map(median, zip(*pairs, strict=True))
        print(
            f"| `grabi {name}` | {mine:.2f} | {imports} | {theirs:.2f} | {mine / theirs:.2f} |",
            flush=True,
        )


def as_csv(graph: str, folder: Path) -> Path:
    path = folder / f"{graph}.csv"
    if not path.exists():
        pyarrow.csv.write_csv(
            edges_of(graph), path, pyarrow.csv.WriteOptions(quoting_header="none")
        )
    return path


def train_with_grabi(log: Path, *keys: str) -> tuple[float, dict]:
    out = log.with_name("model")
    seconds, _ = run(
        *GRABI, "train", f"data.path={log}", "data.holdout=0", f"out={out}", "overwrite=true", *keys
    )
    return seconds, json.loads((out / "summary.json").read_text())


def jobs(folder: Path, options: argparse.Namespace) -> None:
    """With grabi's default epochs. A peer reads the file with Arrow and fits, but saves nothing."""
    print("| Graph | Algorithm | D | grabi, s | GB | Peer | s | GB |\n" + "|---" * 8 + "|")
    for graph, peer, dim in itertools.product(options.graphs, options.peers, options.dims):
        log, algo = as_csv(graph, folder), PEERS[peer].replace("spark", "als")
        keys = [f"algo={algo}", f"algo.dim={dim}", "threads=2"]
        keys += ["data.value=none"] * (algo == "ials")
        train_with_grabi(log, *keys, "algo.epochs=1")  # compiles
        turns = []
        for _ in range(options.rounds):
            seconds, summary = train_with_grabi(log, *keys)
            their_seconds, printed = run(__file__, "--peer", peer, dim, log)
            memory = summary["peak_rss_bytes"][0] / 1e9, int(printed) / 1e9
            turns.append((seconds, memory[0], their_seconds, memory[1]))
        cells = "{:.1f} | {:.2f} | {peer} | {:.1f} | {:.2f}".format(
            *map(median, zip(*turns, strict=True)), peer=peer
        )
        print(f"| {graph} | {algo} | {dim} | {cells} |", flush=True)


def train_with_peer(name: str, dim: str, path: str) -> None:
    """Prints the peak memory of this process and its children, such as Spark's JVM."""
    edges, (field, epochs) = pyarrow.csv.read_csv(path), FIELDS[PEERS[name]]
    with contextlib.redirect_stdout(sys.stderr):
        contenders = field(Split(edges, edges[:0]), int(dim), 2)
        next(peer for peer in contenders if peer.name == name).fit(epochs)
    processes = ["self", *Path("/proc/thread-self/children").read_text().split()]
    statuses = [Path("/proc", process, "status").read_text() for process in processes]
    print(sum(int(status.partition("VmHWM:")[2].split()[0]) * 1024 for status in statuses))


def ranks(folder: Path, options: argparse.Namespace) -> None:
    def epoch(*keys: str) -> float:
        summary = train_with_grabi(as_csv("10M", folder), "algo.dim=64", *keys)[1]
        return median(epoch["seconds"] for epoch in summary["epochs"])

    pairs = [(epoch("threads=2"), epoch("ranks=2", "threads=1")) for _ in range(options.rounds)]
    one, two = map(median, zip(*pairs, strict=True))
    print(f"als epoch: {one:.3f} s on 2 threads, {two:.3f} s on 2 ranks, ratio {two / one:.2f}.")


def main() -> None:
    parts = {part.__name__: part for part in (start_up, ranks, jobs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--rounds", type=int, default=3)
    group = parser.add_argument_group("for jobs")
    group.add_argument("--graphs", nargs="+", default=["10M"])
    group.add_argument("--dims", nargs="+", type=int, default=[64])
    group.add_argument("--peers", nargs="+", default=list(PEERS)[:3], choices=PEERS)
    parser.add_argument("--peer", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer:
        train_with_peer(*options.peer)
        return
    with tempfile.TemporaryDirectory() as folder:
        for part in options.parts:
            parts[part](Path(folder), options)


if __name__ == "__main__":
    main()
