"""The peak memory of the fullest of several ranks, beside that of one rank alone."""

import argparse
import json
import tempfile
from pathlib import Path

from commands import GRABI, run
from scale import generate

TINY_EDGES = 100_000
KEYS = "algo=als algo.dim=64 algo.epochs=2 partition=bicut refit=false ranker=none overwrite=true"


def peak_gb(graph: Path, ranks: int) -> float:
    model = graph.with_name("model")
    run(*GRABI, "train", f"data.path={graph}", f"out={model}", f"ranks={ranks}", *KEYS.split())
    return max(json.loads((model / "summary.json").read_text())["peak_rss_bytes"]) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=100_000_000)
    parser.add_argument("--ranks", type=int, default=4)
    options = parser.parse_args()
    print("| Ranks | Peak, GB | A tiny job's | Above it |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        tiny, large = Path(folder, "tiny"), Path(folder, "large")
        generate(TINY_EDGES, tiny)
        generate(options.edges, large)
        needs = []
        for ranks in (1, options.ranks):
            peak_gb(tiny, ranks)  # compiling takes memory that later jobs do not need
            floor, peak = peak_gb(tiny, ranks), peak_gb(large, ranks)
            needs.append(peak - floor)
            print(f"| {ranks} | {peak:.2f} | {floor:.2f} | {needs[-1]:.2f} |", flush=True)
    print(f"\nThe fullest of {options.ranks} ranks needs {needs[1] / needs[0]:.1%} of one rank's.")


if __name__ == "__main__":
    main()
