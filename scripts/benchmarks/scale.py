"""From Parquet to a saved model on a generated graph: each phase's seconds, and the peak memory."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from commands import GRABI, run

PHASES = ("read", "partition", "train", "save", "evaluate")


def generate(edges: int, graph: Path) -> None:
    """Ratings with decimals, in the shape of the Netflix Prize's: 208 edges to a user."""
    size = f"graph.users={edges * 48 // 10_000}", f"graph.edges={edges}", "graph.items=18000"
    run(*GRABI, "generate", *size, f"out={graph}")


def round_to_stars(graph: Path) -> None:
    for part in graph.glob("*.parquet"):
        table = pq.read_table(part)
        stars = np.round(table["rating"].to_numpy()).clip(1, 5)
        pq.write_table(table.set_column(2, "rating", [stars]), part)


def main() -> None:
    kinds = ["clicks", "decimals", "stars"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=100_000_000)
    parser.add_argument("--values", nargs="+", default=kinds, choices=kinds)
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("keys", nargs="*", help="more keys for `grabi train`")
    options = parser.parse_args()
    print(f"| Values | {' | '.join(PHASES)} | Peak, GB | Predicted |\n" + "|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        graph, model = Path(folder, "graph"), Path(folder, "model")
        generate(options.edges, graph)
        for kind in sorted(options.values):
            if kind == "stars":
                round_to_stars(graph)
            keys = [f"data.path={graph}", f"out={model}", "overwrite=true", *options.keys]
            keys += ["data.value=none"] * (kind == "clicks")
            keys += ["refit=false", "ranker=none"]  # one training of one set of vectors
            run(*GRABI, "train", "algo.dim=64", f"algo.epochs={options.epochs}", *keys)
            summary = json.loads((model / "summary.json").read_text())
            seconds = " | ".join(f"{summary['seconds'][phase]:.1f}" for phase in PHASES)
            peak, guess = (
                max(summary["peak_rss_bytes"]),
                summary["layout"]["predicted_memory_bytes"],
            )
            print(f"| {kind} | {seconds} | {peak / 1e9:.2f} | {guess / 1e9:.2f} |", flush=True)


if __name__ == "__main__":
    main()
