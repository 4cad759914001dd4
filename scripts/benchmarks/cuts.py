"""Mirrors on 8 shards for every cut, and `refine`'s time beside Mt-KaHyPar's."""

import argparse
from statistics import median

import mtkahypar
import numpy as np
from contenders import timed
from graphs import edges_of

import grabi
from grabi.config.cuts import CUTS
from grabi.native import threads

SHARDS = 8


def mirrors(sides: list[np.ndarray], assigned: np.ndarray) -> int:
    return sum(len(np.unique(ends * SHARDS + assigned)) - len(np.unique(ends)) for ends in sides)


def by_mtkahypar(library: object, sides: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """Default preset, 3% imbalance, the larger side whole. Only its `partition` call is timed."""
    v, u = sorted((np.unique(ends, return_inverse=True)[1] for ends in sides), key=np.max)
    nets = [net.tolist() for net in np.split(u[np.argsort(v)], np.cumsum(np.bincount(v))[:-1])]
    context = library.context_from_preset(mtkahypar.PresetType.DEFAULT)
    context.set_partitioning_parameters(SHARDS, 0.03, mtkahypar.Objective.KM1)
    context.logging = False
    weights = np.bincount(u).tolist()
    graph = library.create_hypergraph(
        context, len(weights), len(nets), nets, weights, [1] * len(nets)
    )
    seconds, parts = timed(lambda: graph.partition(context))
    return seconds, np.array(parts.get_partition())[u]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", default=["dblp", "walmart", "gowalla", "ml-1m"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    library = mtkahypar.initialize(threads.count())

    columns = {}
    for graph in options.graphs:
        sides = [column.to_numpy().astype(np.int64) for column in edges_of(graph).columns[:2]]
        cells = {
            name: f"{mirrors(sides, grabi.cut(*sides, SHARDS, name)):,}"
            for name in CUTS
            if name not in ("auto", "3d")
        }
        runs = [
            (*timed(lambda: grabi.cut(*sides, SHARDS, "refine")), *by_mtkahypar(library, sides))  # noqa: B023
            for _ in range(options.rounds)
        ]
        ours, theirs = (median(mirrors(sides, run[i]) for run in runs) for i in (1, 3))
        our_seconds, their_seconds = (median(run[i] for run in runs) for i in (0, 2))
        columns[graph] = cells | {
            "Mt-KaHyPar": f"{theirs:,.0f}",
            "refine / Mt-KaHyPar, mirrors": f"{ours / theirs:.2f}",
            "refine / Mt-KaHyPar, seconds": f"{our_seconds:.2f} / {their_seconds:.2f}",
        }

    print(f"| Cut | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
    for row in columns[graph]:
        print(f"| {row} | {' | '.join(cells[row] for cells in columns.values())} |")


if __name__ == "__main__":
    main()
