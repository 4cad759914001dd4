"""Whole processes: start-up, a job from a CSV file beside the peers', and two ranks beside one."""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import pyarrow.csv
from graphs import Split, data_file, edges_of

GRABI = "-m", "grabi"


def run(*arguments: object) -> tuple[float, str]:
    start = time.perf_counter()
    line = [sys.executable, *map(str, arguments)]
    printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - start, printed


def start_up(folder: Path, rounds: int) -> None:
    train, test = (data_file(f"ml-1m/{part}.csv.gz") for part in ("train", "test"))
    job = (
        "train",
        f"data.path={train}",
        f"data.test_path={test}",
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
            (run(*GRABI, *command)[0], run("-c", f"import {imports}")[0]) for _ in range(rounds + 2)
        ]
        mine, theirs = map(median, zip(*pairs, strict=True))
        print(
            f"| `grabi {name}` | {mine:.2f} | {imports} | {theirs:.2f} | {mine / theirs:.2f} |",
            flush=True,
        )


def train_with_grabi(folder: Path, *keys: str) -> tuple[float, dict]:
    job = (
        f"data.path={folder}/log.csv",
        "data.holdout=0",
        "algo.dim=64",
        f"out={folder}/m",
        "overwrite=true",
    )
    seconds, _ = run(*GRABI, "train", *job, *keys)
    return seconds, json.loads((folder / "m" / "summary.json").read_text())


def jobs(folder: Path, rounds: int) -> None:
    """A peer reads the file with Arrow and fits, but saves nothing."""
    print("| Algorithm | Tool | Whole command, s | Peak memory, GB |\n" + "|---" * 4 + "|")
    for algo, peer in (("als", "cmfrec"), ("ials", "implicit"), ("sgd", "LIBMF")):
        results = {"grabi": [], peer: []}
        for _ in range(rounds):
            seconds, summary = train_with_grabi(
                folder, f"algo={algo}", *["data.value=none"] * (algo == "ials")
            )
            results["grabi"].append((seconds, summary["peak_rss_bytes"][0]))
            seconds, printed = run(__file__, "--peer", algo, peer, folder / "log.csv")
            results[peer].append((seconds, int(printed)))
        for tool, runs in results.items():
            seconds, memory = map(median, zip(*runs, strict=True))
            print(f"| {algo} | {tool} | {seconds:.1f} | {memory / 1e9:.2f} |", flush=True)


def train_with_peer(algo: str, name: str, path: str) -> None:
    from contenders import FIELDS

    edges, (field, epochs) = pyarrow.csv.read_csv(path), FIELDS[algo]
    with contextlib.redirect_stdout(sys.stderr):
        next(peer for peer in field(Split(edges, edges), 64, 2) if peer.name == name).fit(epochs)
    print(int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024)


def ranks(folder: Path, rounds: int) -> None:
    def epoch(*keys: str) -> float:
        return median(epoch["seconds"] for epoch in train_with_grabi(folder, *keys)[1]["epochs"])

    pairs = [(epoch("threads=2"), epoch("ranks=2", "threads=1")) for _ in range(rounds)]
    one, two = map(median, zip(*pairs, strict=True))
    print(f"als epoch: {one:.3f} s on 2 threads, {two:.3f} s on 2 ranks, ratio {two / one:.2f}.")


def main() -> None:
    parts = {part.__name__: part for part in (start_up, ranks, jobs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--peer", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer:
        return train_with_peer(*options.peer)
    with tempfile.TemporaryDirectory() as folder:
        if options.parts != ["start_up"]:
            pyarrow.csv.write_csv(
                edges_of("10M"),
                f"{folder}/log.csv",
                pyarrow.csv.WriteOptions(quoting_header="none"),
            )
        for part in options.parts:
            parts[part](Path(folder), options.rounds)
    return None


if __name__ == "__main__":
    main()
