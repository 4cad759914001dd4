"""Seconds and bytes per epoch for several layouts, on test hosts with shaped links. Needs root."""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

sys.path.append(str(Path(__file__).parents[1]))

import pyarrow.parquet as pq
from graphs import edges_of

from hosts import Cluster

AUTO = {"partition.epochs": 1000}
FIXED = [
    {"partition": "bicut"},
    {"partition": "bifennel"},
    {"partition": "refine"},
    {"partition": "refine", "whole": "off"},
    {"partition": "refine", "partition.favourite": "items"},
    {"partition": "refine", "layers": 2},
    {"partition": "bicut", "layers": 4},
]
PAPERS = [
    {"partition": name, "whole": "off"}
    for name in ("grid", "hybrid", "bicut", "3d", "grabi", "aweto", "bifennel")
]


def sent_by_this_host() -> int:
    return int(Path("/sys/class/net/eth0/statistics/tx_bytes").read_text())


def on_each_host(jobs: list[dict[str, Any]]) -> None:
    """Train each job in turn. The interface is read after the first epoch and after the last."""
    from grabi.config.jobs import Train
    from grabi.config.keys import job_of
    from grabi.launch.world import this_world
    from grabi.trainer.run import pipeline
    from grabi.trainer.run.sources import Source

    for keys in jobs:
        job, readings = job_of(Train, keys | {"holdout": 0}), []
        world = this_world(job)

        def read_interface(*_: object) -> None:
            readings.append(sent_by_this_host())  # noqa: B023

        summary = pipeline.train(job, Source(world), read_interface).summary
        layout, epochs = summary["layout"], summary["epochs"][1:]
        seen = world.all_sum(readings[-1] - readings[0]) / len(epochs)
        asked = " ".join(
            f"{k}={v}" for k, v in keys.items() if k != "path" and not k.startswith("algo")
        )
        cells = [
            f"{Path(keys['path']).stem} | {keys['algo']} | {asked}",
            "{partition} {layers} × {shards}, whole {whole}".format(**layout),
            f"{median(epoch['seconds'] for epoch in epochs):.3f}",
            f"{layout['predicted_seconds_per_epoch']:.3f}",
            *(
                f"{count / 1e6:.2f}"
                for count in (layout["predicted_bytes_per_epoch"], epochs[-1]["bytes_sent"], seen)
            ),
        ]
        if world.rank == 0:
            print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", default=["walmart", "ml-1m"])
    parser.add_argument("--algos", nargs="+", default=["als", "sgd"])
    parser.add_argument("--dim", type=int, default=64)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--hosts", type=int, default=4)
    parser.add_argument("--mbit", type=int, default=100)
    parser.add_argument(
        "--papers", action="store_true", help="beside the papers' cuts, as they run them"
    )
    parser.add_argument("--jobs", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.jobs:
        return on_each_host(options.jobs)

    print(
        "| Graph | Algorithm | Keys | Layout | s/epoch | predicted "
        "| MB predicted | counted | at the interfaces |"
    )
    print("|---" * 9 + "|", flush=True)
    with tempfile.TemporaryDirectory() as folder, Cluster(options.hosts, options.mbit) as cluster:
        for graph in options.graphs:
            edges = edges_of(graph)
            edges = edges.set_column(2, "rating", [edges[2].to_numpy().clip(0)])  # for nmf
            pq.write_table(edges, f"{folder}/{graph}.parquet", row_group_size=1 << 16)
        jobs = [
            {
                "path": f"{folder}/{graph}.parquet",
                "algo": algo,
                "algo.dim": options.dim,
                "algo.epochs": options.epochs,
            }
            | keys
            for graph in options.graphs
            for algo in options.algos
            for keys in (AUTO, *(PAPERS if options.papers else FIXED))
            if algo in ("als", "ials") or options.papers or "whole" not in keys
        ]
        sys.exit(
            max(host.wait() for host in cluster.torchrun(__file__, "--jobs", json.dumps(jobs)))
        )


if __name__ == "__main__":
    main()
