"""Updates, rules and the service. The service's part needs `wrk`. See docs/benchmarks.md."""

import argparse
import contextlib
import logging
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import psutil
from graphs import data_file, edges_of

import grabi

DAY = pd.Timedelta(days=1)
_ANY_USER = (
    'request = function() return wrk.format("GET", "/recommend?user=" .. math.random(0, 29857)) end'
)


def _shop() -> tuple[pd.DataFrame, pd.DataFrame, pd.Timestamp]:
    """The rows before the last 30 days, those days' rows by known customers, and the moment."""
    log = pd.read_csv(data_file("shop/purchases.csv.gz"), parse_dates=["timestamp"])
    moment = log.timestamp.max() - 30 * DAY
    past, later = log[log.timestamp <= moment], log[log.timestamp > moment]
    return past, later[later.user_id.isin(past.user_id)], moment


def daily() -> None:
    past, test, moment = _shop()
    days = (moment - past.timestamp) // DAY
    print("| Recall@20 | Stale | 14 updates | Retrained | Ratio |\n" + "|---" * 5 + "|")
    for algo in ("auto", "ials", "softmax"):
        model = stale = grabi.fit(past[days >= 14], algo, half_life="14d")
        for day in sorted({*days[days < 14]}, reverse=True):
            model = model.update(past[days == day])
        # All three are asked for items that were new to the customer at the end of the 14 days.
        pairs = past[["user_id", "item_id"]].set_axis(["user", "item"], axis=1).drop_duplicates()
        old, updated, fresh = (
            _recall(one.recommend(test.user_id.unique(), 20, deny=pairs).to_pandas(), test, pairs)
            for one in (stale, model, grabi.fit(past, algo, half_life="14d"))
        )
        print(f"| {algo} | {old:.4f} | {updated:.4f} | {fresh:.4f} | {updated / fresh:.3f} |")


def _recall(lists: pd.DataFrame, test: pd.DataFrame, seen: pd.DataFrame) -> float:
    wanted = test[["user_id", "item_id"]].set_axis(["user", "item"], axis=1).drop_duplicates()
    wanted = wanted.merge(seen, how="left", indicator=True).query("_merge == 'left_only'")
    found = wanted.merge(lists, how="left", on=["user", "item"])
    return float(found["rank"].notna().groupby(found.user).mean().mean())


def speed() -> None:
    log = edges_of("10M")
    is_new = np.zeros(len(log), bool)
    is_new[np.random.default_rng(0).choice(len(log), 1000, replace=False)] = True
    old, new = log.filter(~is_new), log.filter(is_new)
    print("| Seconds | Training | Adding 1,000 rows | Ratio |\n" + "|---" * 4 + "|")
    for algo, keys in (("auto", {}), ("als", {"dim": 64}), ("ials", {"dim": 64, "value": "none"})):
        grabi.fit(old[:10_000], algo, epochs=1, **keys).update(new)  # compiles
        start = time.perf_counter()
        model = grabi.fit(old, algo, **keys)
        training = time.perf_counter() - start
        adding = median(_seconds(model.update, new) for _ in range(3))
        print(f"| {algo} | {training:.2f} | {adding:.2f} | {adding / training:.3f} |", flush=True)


def rules() -> None:
    past, test, _ = _shop()
    model = grabi.fit(past, half_life="14d", dim=64)
    for diversity in (0, 0.3, 0.6):
        found = model.evaluate(test, rules=grabi.Rules(diversity=diversity))
        figures = found["lists"] | {"recall@20": found["metrics"]["recall@20"]}
        print(
            f"| diversity={diversity} | {' | '.join(f'{k} {v:.4f}' for k, v in figures.items())} |"
        )

    items = pd.DataFrame({"item": past.item_id.unique()})
    items = items.assign(stock=items.index % 4, family=items["item"].str[:3])
    ruled = grabi.Rules(items, where=[("stock", ">", 0)], max_per={"family": 2})
    users = past.user_id.unique()[:1000].tolist()

    def ask(given: grabi.Rules | None) -> None:
        for user in users:
            model.recommend(user, rules=given)

    turns = [[_seconds(ask, given) for given in (None, ruled)] for _ in range(6)]
    plain, with_rules = map(median, zip(*turns[1:], strict=True))
    print(f"| A request, ms | plain {plain:.3f} | with where and max_per {with_rules:.3f} |")


def service() -> None:
    """The empty route is `/health`. Then 20 models arrive under load, and the tenth is damaged."""
    with tempfile.TemporaryDirectory() as scratch:
        model, models, script = (Path(scratch, name) for name in ("model", "models", "users.lua"))
        grabi.fit(data_file("gowalla/train.csv.gz"), dim=64, out=model)
        shutil.copytree(model, models / "0")
        script.write_text(_ANY_USER)
        with _serving(models) as (server, url):
            wrk = ["wrk", "--threads=1", "--connections=8", "--latency"]
            tasks = {"/health": [f"{url}/health"], "/recommend": [f"--script={script}", url]}
            for name, task in [*tasks.items()] * 3:
                _show_load(name, subprocess.check_output([*wrk, "--duration=2s", *task], text=True))

            line = [*wrk, "--duration=10m", *tasks["/recommend"]]
            with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as load:
                memory = [_swap(server, model, models / str(n), n == 10) for n in range(1, 21)]
                load.send_signal(2)
                _show_load("during 20 swaps", load.communicate()[0])
            print(f"| MB after each swap | {' '.join(map(str, memory))} |")


@contextlib.contextmanager
def _serving(models: Path) -> Iterator[tuple[Any, str]]:
    line = [sys.executable, "-m", "grabi", "serve", f"models={models}", "port=0"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield (
                server,
                next(said for said in server.stderr or () if "Serving" in said).split()[-1],
            )
        finally:
            server.terminate()


def _swap(server: Any, model: Path, place: Path, damaged: bool) -> int:
    staged = Path(shutil.copytree(model, model.with_name("staged")))
    if damaged:
        part = next((staged / "items").iterdir())
        part.write_bytes(bytes(part.stat().st_size))
    staged.rename(place)
    said = next(said for said in server.stderr if str(place) in said)
    assert ("Cannot load" in said) == damaged, said
    return psutil.Process(server.pid).memory_info().rss >> 20


def _show_load(name: str, printed: str) -> None:
    rate, p99 = (
        re.findall(rf"{label}\s+(\S+)", printed)[-1] for label in ("Requests/sec:", " 99%")
    )
    failures = "; ".join(re.findall(r"Non-2xx.*|Socket errors.*", printed)) or "no failures"
    print(f"| {name} | {rate} a second | p99 {p99} | {failures} |", flush=True)


def _seconds(task: Callable, *arguments: Any) -> float:
    start = time.perf_counter()
    task(*arguments)
    return time.perf_counter() - start


def main() -> None:
    parts = {part.__name__: part for part in (daily, speed, rules, service)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    logging.getLogger("grabi").setLevel(logging.ERROR)
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
