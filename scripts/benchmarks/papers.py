"""The papers' claims that need no clock on a network: bytes, replicas and partitioning times.

Bytes come from the cost model, which matches counted ones. `layouts.py --papers` has the timings.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import matplotlib.pyplot as plt
import pyarrow as pa
import pyarrow.parquet as pq
from contenders import timed
from graphs import edges_of
from matplotlib.ticker import LogLocator

from grabi.comm import Group
from grabi.config.data import Data
from grabi.config.jobs import Train
from grabi.config.keys import job_of
from grabi.config.synthetic import Synthetic
from grabi.data.dataset import Dataset, load_dataset
from grabi.data.generators import write_graph
from grabi.launch.local import LocalRanks
from grabi.partition.placement import apply_cut
from grabi.storage.files import Location
from grabi.trainer.run.layout import make_plan

RIVALS = ("hybrid", "bicut", "3d")
ALGOS = ("als", "sgd", "nmf")


def rmat(scale: int) -> pa.Table:
    with tempfile.TemporaryDirectory() as folder:
        write_graph(Synthetic(kind="rmat", scale=scale), 0, Location.of(folder), Group())
        return pq.read_table(folder)


def dataset_of(edges: pa.Table) -> Dataset:
    return load_dataset(Data(holdout=0), 0, Group(), edges)


def layout(dataset: Dataset, cut: str, algo: str = "als", ranks: int = 8, **keys: Any) -> dict:
    """As the papers run it: D = 20, and no whole vertices."""
    job = job_of(Train, {"algo": algo, "algo.dim": 20, "partition": cut, "whole": "off", **keys})
    plan = make_plan(dataset, job, ranks)
    return plan.layout(plan.placement)


def sent(*arguments: Any, **keys: Any) -> float:
    return layout(*arguments, **keys)["predicted_bytes_per_epoch"] / 1e6


def cut_seconds(dataset: Dataset, cut: str) -> float:
    job = job_of(Train, {"partition": cut})
    shards = 2 if job.partition.layered else 8
    return median(
        timed(lambda: apply_cut(dataset.train, job.partition, shards, 0))[0] for _ in range(3)
    )


def loading_bytes(world: Group, edges: pa.Table, cut: str) -> int:
    """Counted, up to the point where each rank has its shard."""
    from grabi.trainer.run.run import open_run
    from grabi.trainer.run.sources import Source

    before = world.meter.bytes
    job = job_of(Train, {"partition": cut, "whole": "off", "holdout": 0})
    with open_run(job, world) as run:
        Source(world, edges).prepare(job, run)
    return world.meter.bytes - before


def row(name: str, values: list[float], digits: int = 2) -> None:
    cells = " | ".join(f"{value:.{digits}f}" for value in (*values, geometric_mean(values)))
    print(f"| {name} | {cells} |", flush=True)


def table(graphs: dict[str, pa.Table], sets: dict[str, Dataset]) -> None:
    print(f"| | {' | '.join(sets)} | geometric mean |\n" + "|---" * (len(sets) + 2) + "|")
    every = list(sets.values())
    for algo in ALGOS:
        for rival in RIVALS:
            row(
                f"{algo} bytes, grabi / {rival}",
                [sent(d, "grabi", algo) / sent(d, rival, algo) for d in every],
            )
    for cut in (*RIVALS, "grabi", "grid", "aweto", "bifennel"):
        row(f"replication factor, {cut}", [layout(d, cut)["replication_factor"] for d in every])
    for cut in ("3d", "grabi"):
        row(f"edge imbalance, {cut}", [layout(d, cut)["edge_imbalance"] for d in every], 3)
    row("table saving, grabi", [layout(d, "grabi")["table_saving"] for d in every])
    for cut, rival in (("bicut", "grid"), ("aweto", "grid"), ("bifennel", "aweto")):
        row(f"als bytes, {cut} / {rival}", [sent(d, cut) / sent(d, rival) for d in every])
    for cut, rival in (
        ("grabi", "hybrid"),
        ("grabi", "3d"),
        ("bicut", "grid"),
        ("bifennel", "aweto"),
    ):
        row(
            f"cutting time, {cut} / {rival}",
            [cut_seconds(d, cut) / cut_seconds(d, rival) for d in every],
        )

    from papers import loading_bytes  # under a name that the ranks can import

    with LocalRanks(4) as ranks:
        ratios = []
        for name, edges in graphs.items():  # each rank reads a run of the favourite side
            grouped = edges.sort_by(sets[name].train.favourite("auto").removesuffix("s"))
            stayed, hashed = (
                sum(ranks.run(loading_bytes, grouped, cut)) for cut in ("affinity", "bicut")
            )
            ratios.append(stayed / hashed)
    row("loading bytes on 4 ranks, affinity / bicut", ratios)


def plots(sets: dict[str, Dataset], path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")

    def panel(axis: Any, title: str, across: str, xs: list, lines: dict[str, list[float]]) -> None:
        for name, values in lines.items():
            axis.loglog(xs, values, "o-", label=name)
        axis.set(title=title, xlabel=across, xticks=xs, xticklabels=[f"{x:g}" for x in xs])
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.yaxis.set_major_formatter("{x:g}")
        axis.minorticks_off()
        axis.legend()

    counts = [1, 2, 4, 8]
    for axis, algo in zip(axes[0], ("als", "sgd"), strict=False):
        lines = {
            name: [sent(d, "grabi", algo, layers=n) for n in counts] for name, d in sets.items()
        }
        panel(axis, f"{algo}, grabi on 8 ranks: MB per epoch", "layers", counts, lines)
    alphas = [1, 2, 4, 8, 16]
    lines = {
        name: [sent(d, "grabi", layers=1, **{"partition.alpha": a}) for a in alphas]
        for name, d in sets.items()
    }
    panel(axes[0, 2], "als, grabi on 8 shards: MB per epoch", "α", alphas, lines)

    scales, cuts = [14, 16, 18, 20], (*RIVALS, "grabi")
    grown = [dataset_of(rmat(scale)) for scale in scales]
    sizes = [round(d.facts.edges / 1e6, 1) for d in grown]
    panel(
        axes[1, 0],
        "R-MAT: seconds to cut",
        "million edges",
        sizes,
        {c: [cut_seconds(d, c) for d in grown] for c in cuts},
    )
    panel(
        axes[1, 1],
        "R-MAT, als on 8 ranks: MB per epoch",
        "million edges",
        sizes,
        {c: [sent(d, c) for d in grown] for c in cuts},
    )
    many = [8, 64, 256, 1024]
    lines = {
        cut: [sent(sets["gowalla"], cut, ranks=n) for n in many]
        for cut in ("grid", "bicut", "grabi")
    }
    lines["refine, whole"] = [sent(sets["gowalla"], "refine", ranks=n, whole="auto") for n in many]
    panel(axes[1, 2], "gowalla, als: MB per epoch (cost model)", "ranks", many, lines)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plots", type=Path, default=Path(__file__).parents[2] / "docs" / "papers.png"
    )
    options = parser.parse_args()
    graphs = {name: edges_of(name) for name in ("dblp", "walmart", "gowalla", "ml-1m")} | {
        "R-MAT 17": rmat(17)
    }
    sets = {name: dataset_of(edges) for name, edges in graphs.items()}
    table(graphs, sets)
    plots(sets, options.plots)


if __name__ == "__main__":
    main()
