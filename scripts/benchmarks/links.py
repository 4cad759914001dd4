"""What links add to the lists, and what they cost. See docs/benchmarks.md."""

import argparse
import logging
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from graphs import data_file, edges_of

import grabi

_COLUMNS = ["user", "item", "rating", "time"]
NEXT_ITEM: dict[str, Callable[[], pd.DataFrame]] = {
    "sports": lambda: pd.read_csv(data_file("sports/log.csv.gz")),
    "ml-100k": lambda: pd.read_csv(data_file("ml-100k/u.data.gz"), sep="\t", names=_COLUMNS),
    "movietweetings": lambda: pd.read_csv(
        data_file("movietweetings/ratings.dat.gz"), sep="::", engine="python", names=_COLUMNS
    ),
    "events": lambda: pd.read_csv(data_file("events/events.csv.gz")),
}
UNTIMED = ("gowalla", "citeulike", "lastfm", "ml-1m")


def next_item(options: argparse.Namespace) -> None:
    """NDCG@10 on each user's last row. Every row is taken for a click."""
    for name in filter(NEXT_ITEM.get, options.logs):
        log = NEXT_ITEM[name]()[["user", "item", "time"]]
        keys: dict[str, Any] = {"split": "last", "k": 10, "refit": False}
        models = {
            "softmax": grabi.fit(log, "softmax", **keys),
            "with links": grabi.fit(log, "softmax", links=True, **keys),
        }
        if options.minutes:
            keys |= {"minutes": options.minutes, "threads": options.threads, "metric": "ndcg@10"}
            models["tune"] = grabi.tune(log, **keys)
            if name != "sports":
                models["tune links=false"] = grabi.tune(log, links=False, **keys)
        _show(name, models, "ndcg@10")


def untimed(options: argparse.Namespace) -> None:
    for name in (name for name in UNTIMED if name in options.logs):
        train, test = (data_file(f"{name}/{part}.csv.gz") for part in ("train", "test"))
        keys: dict[str, Any] = {"test": test, "value_kind": "auto" if name == "lastfm" else "none"}
        models = {
            f"{algo}{' with links' * links}": grabi.fit(train, algo, links=links, **keys)
            for algo in ("auto", "softmax")
            for links in (False, True)
        }
        _show(name, models, "recall@20")


def shop(options: argparse.Namespace) -> None:
    """Items that are new to a customer, and then the rest of the larger baskets."""
    log, moment, models = _last_month(options, keep_seen=False)
    later = log[log.timestamp > moment].drop_duplicates().sample(frac=1, random_state=0)
    baskets = later.groupby(["user_id", "timestamp"]).item_id.agg(list)
    baskets = [basket for basket in baskets if len(basket) >= 6]
    for name, model in models.items():
        lists = (model.recommend(history=basket[:3])["item"].to_pylist() for basket in baskets)
        hits = [len({*found} & {*basket[3:]}) for found, basket in zip(lists, baskets, strict=True)]
        print(f"| carts, precision@10 | {name} {np.mean(hits) / 10:.4f} |", flush=True)


def repeats(options: argparse.Namespace) -> None:
    _last_month(options, keep_seen=True)


def _last_month(
    options: argparse.Namespace, keep_seen: bool
) -> tuple[pd.DataFrame, pd.Timestamp, dict[str, grabi.Model]]:
    """Test on the shop's last 30 days, for returning customers. `tune` sees only earlier rows."""
    log = pd.read_csv(data_file("shop/purchases.csv.gz"), parse_dates=["timestamp"])
    moment = log.timestamp.max() - pd.Timedelta(days=30)
    log = log[log.user_id.isin(log.user_id[log.timestamp <= moment])]
    keys: dict[str, Any] = {"split_at": str(moment), "keep_seen": keep_seen}
    models = {
        "default": grabi.fit(log, **keys),
        "softmax with links": grabi.fit(log, "softmax", links=True, **keys),
    }
    if options.minutes:
        models["tune"] = grabi.tune(log, minutes=options.minutes, threads=options.threads, **keys)
    _show(f"shop, keep_seen={keep_seen}", models, "recall@20")
    return log, moment, models


def cost(_: argparse.Namespace) -> None:
    """On the 10M graph as clicks, at random times."""
    log = edges_of("10M").drop_columns("rating")
    log = log.append_column(
        "time", [np.random.default_rng(0).integers(10**9, 11 * 10**8, len(log))]
    )
    grabi.fit(log[:10_000], "softmax", epochs=1, links=True).recommend()  # compiles
    models: dict[bool, grabi.Model] = {}

    def fit(links: bool) -> None:
        models[links] = grabi.fit(log, "softmax", links=links)

    jobs = [[_seconds(fit, links) for links in (False, True)] for _ in range(5)]
    users = np.unique(log["user"])[:2000].tolist()
    tasks = {
        "2,000 requests": lambda model: [model.recommend(user) for user in users],
        "top 10 for all users": lambda model: model.recommend(),
    }
    print("| Seconds | Plain | With links | Ratio |\n" + "|---" * 4 + "|")
    _show_cost("a default `softmax` job", *map(median, zip(*jobs, strict=True)))
    for name, task in tasks.items():
        turns = [[_seconds(task, model) for model in models.values()] for _ in range(6)]
        _show_cost(name, *map(median, zip(*turns[1:], strict=True)))


def _seconds(task: Callable, *arguments: Any) -> float:
    start = time.perf_counter()
    task(*arguments)
    return time.perf_counter() - start


def _show_cost(task: str, plain: float, linked: float) -> None:
    print(f"| {task} | {plain:.2f} | {linked:.2f} | {linked / plain:.2f} |", flush=True)


def _show(log: str, models: dict[str, grabi.Model], metric: str) -> None:
    cells = [f"{name} {model.summary['metrics'][metric]:.4f}" for name, model in models.items()]
    linked = next(model for model in models.values() if "links" in model.summary)
    baselines = {"popularity": linked.summary["baseline"], **linked.summary["baselines"]}
    cells += [f"{name} {metrics[metric]:.4f}" for name, metrics in baselines.items()]
    print(f"| {log}, {metric} | {' | '.join(cells)} |", flush=True)
    for model in models.values():
        if tuning := model.summary.get("tuning"):
            print(f"`{tuning['command']}`, {model.summary['seconds']['total']:.0f} s", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (next_item, untimed, shop, repeats, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--logs", nargs="+", default=[*NEXT_ITEM, *UNTIMED])
    parser.add_argument("--minutes", type=float, default=3, help="for tune; 0 leaves it out")
    parser.add_argument("--threads", type=int, default=2, help="for tune")
    options = parser.parse_args()
    logging.getLogger("grabi").setLevel(logging.ERROR)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
