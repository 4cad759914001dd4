"""report.html: one page about a run, with nothing to fetch and no script."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from grabi.base.text import size
from grabi.trainer.report.charts import bars, curve
from grabi.trainer.report.markup import Html, page, table, tag


def render(summary: dict[str, Any], samples: pa.Table) -> str:
    algo, data = summary["algo"], summary["data"]
    title = f"{algo['name']}, D = {algo['dim']}"
    lead = "{users:,} users, {items:,} items and {edges:,} training edges".format(**data)
    sections = [
        ("Quality", _quality(summary)),
        ("Learning", _learning(summary)),
        ("Layout", _layout(summary)),
        ("Where the time went", _time(summary)),
        ("Sample recommendations", _samples(samples)),
        ("Options", _options(algo)),
    ]
    body = [tag("section", tag("h2", name), *parts) for name, parts in sections]
    return page(f"grabi: {title}", tag("h1", title), tag("p", lead), *body)


def _quality(summary: dict[str, Any]) -> Iterator[Html]:
    if not summary["metrics"]:
        yield tag("p", "No edges were held out for testing.")
        return
    rows = [
        [name, f"{value:.4f}", f"{summary['baseline'][name]:.4f}"]
        for name, value in summary["metrics"].items()
    ]
    yield table(["On the test edges", "This model", "Baseline"], rows)
    yield tag("p", "The baseline is the biases alone for errors, and popularity for rankings.")
    counts = (
        "Of {edges:,} test edges, {cold_edges:,} have an id that training never saw: "
        "{cold_users:,} users and {cold_items:,} items."
    )
    yield tag("p", counts.format(**summary["test"]))


def _learning(summary: dict[str, Any]) -> Iterator[Html]:
    epochs = summary["epochs"]
    series = {"Training loss": [epoch["loss"] for epoch in epochs]}
    for name in epochs[0].get("validation", {}):
        if name.startswith(("rmse", "ndcg", "recall")):
            series[f"Validation {name}"] = [epoch["validation"][name] for epoch in epochs]
    yield tag(
        "div",
        *(curve(name, values, summary["best_epoch"]) for name, values in series.items()),
        kind="row",
    )


def _layout(summary: dict[str, Any]) -> Iterator[Html]:
    layout, ranks = summary["layout"], summary["per_rank"]
    if layout["ranks"] == 1:
        yield tag("p", f"One rank, with a peak memory of {size(summary['peak_rss_bytes'][0])}.")
        return
    shape = "L × P = {layers} × {shards}, cut by {partition}, with {mirrors:,} mirrors.".format(
        **layout
    )
    sent, predicted = summary["epochs"][-1]["bytes_sent"], layout["predicted_bytes_per_epoch"]
    yield tag("p", f"{shape} An epoch sent {size(sent)}, where {size(predicted)} were predicted.")
    names = [f"rank {rank}" for rank in range(len(ranks))]
    yield tag(
        "div",
        bars("Edges", names, [rank["edges"] for rank in ranks], "{:,}".format),
        bars("Sent per epoch", names, [rank["bytes_per_epoch"] for rank in ranks], size),
        bars("Peak memory", names, summary["peak_rss_bytes"], size),
        kind="row",
    )


def _time(summary: dict[str, Any]) -> Iterator[Html]:
    phases = {name: seconds for name, seconds in summary["seconds"].items() if name != "total"}
    yield bars(
        f"{summary['seconds']['total']:.2f} s in all",
        list(phases),
        list(phases.values()),
        "{:.2f} s".format,
    )


def _samples(samples: pa.Table) -> Iterator[Html]:
    lists: dict[Any, list[list[str]]] = {}
    for row in samples.to_pylist():
        lists.setdefault(row["user"], []).append(
            [str(row.get("title") or row["item"]), f"{row['score']:.3f}"]
        )
    yield tag(
        "div", *(table([f"User {user}", "Score"], rows) for user, rows in lists.items()), kind="row"
    )


def _options(algo: dict[str, Any]) -> Iterator[Html]:
    given = {key: value for key, value in algo.items() if key != "name" and value is not None}
    yield table(["Key", "Value"], [[f"algo.{key}", str(value)] for key, value in given.items()])
