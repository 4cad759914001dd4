"""What a half-life, features or float32 products add to the training time of a plain job."""

import argparse
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
from graphs import data_file, edges_of

import grabi


def race(task: str, rounds: int, log: Any, algo: Any, **more: Any) -> None:
    """A job and the same job with `more` keys take turns. The first turn only compiles."""
    summaries: list[list[dict]] = [[], []]
    for _ in range(rounds + 1):
        for turns, keys in zip(summaries, ({}, more), strict=True):
            turns.append(grabi.fit(log, algo, **keys).summary)
    plain, changed = (
        median(epoch["seconds"] for summary in turns[1:] for epoch in summary["epochs"])
        for turns in summaries
    )
    whole = [median(summary["seconds"]["train"] for summary in turns[1:]) for turns in summaries]
    cells = f"{1e3 * plain:.0f} | {1e3 * changed:.0f} | {changed / plain:.2f}"
    print(f"| {task} | {cells} | {whole[1] / whole[0]:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds, random = parser.parse_args().rounds, np.random.default_rng(0)
    ratings = edges_of("10M")
    ratings = ratings.append_column("time", [random.integers(10**9, 10**9 + 10**7, len(ratings))])
    items = np.unique(ratings["item"]).repeat(5)
    tags = pa.table({"item": items, "tag": random.integers(0, 500, len(items)).astype(str)})
    clicks = ratings.drop_columns("rating")

    print("| An epoch of | Plain, ms | With it, ms | Ratio | With set-up |\n" + "|---" * 5 + "|")
    race("`sgd`, with a half-life", rounds, ratings, grabi.SGD(dim=64), half_life="30d")
    race("`als`, with five tags an item", rounds, ratings, grabi.ALS(dim=64), item_features=tags)
    race("`ials`, with five tags an item", rounds, clicks, grabi.IALS(dim=64), item_features=tags)
    gowalla = data_file("gowalla/train.csv.gz")
    race("`softmax` on gowalla, in float32", rounds, gowalla, "softmax", products="float32")


if __name__ == "__main__":
    main()
