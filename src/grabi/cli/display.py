"""What the terminal shows. Results go to standard output, and the rest to standard error."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from grabi.base.notices import logger
from grabi.base.selection import selection_metric
from grabi.base.text import printable, public, size

_LAYOUT_CELLS = (
    "{partition}|{layers} × {shards}|{whole}|{mirrors:,}|{edge_imbalance:.2f}|{seconds:.2f}"
)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """As in `grabi train | head`: nobody reads on, but the model is still wanted."""
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), self.file.fileno())


class Display(logging.Handler):
    def __init__(self, silent: bool = False) -> None:
        super().__init__()
        plain: dict[str, Any] = {
            "markup": False,
            "emoji": False,
            "highlight": False,
            "quiet": silent,
        }
        self.out, self.log = _Console(**plain), _Console(stderr=True, soft_wrap=True, **plain)
        self._bar: Progress | None = None

    def __enter__(self) -> Self:
        self._logger_before = logger.level, logger.propagate
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        return self

    def __exit__(self, *_: object) -> None:
        self._end_bar()
        logger.removeHandler(self)
        level, logger.propagate = self._logger_before
        logger.setLevel(level)

    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        self.log.print(
            ("Warning: " if warning else "") + printable(record.getMessage()),
            style="yellow" if warning else "dim",
        )

    def epoch(self, record: dict[str, Any], epochs: int) -> None:
        measures = {"loss": record["loss"], **record.get("validation", {})}
        status = "  ".join(f"{name} {value:.4f}" for name, value in list(measures.items())[:2])
        if not self.log.is_terminal:
            if record["epoch"] % max(1, epochs // 20) == 0:
                self.log.print(
                    f"Epoch {record['epoch']}/{epochs}  {status}  {record['seconds']:.3f} s"
                )
            return
        if record["epoch"] == 1:  # a refit gets a bar of its own
            self._end_bar()
        if self._bar is None:
            columns = (
                "Epoch",
                MofNCompleteColumn(),
                BarColumn(),
                TextColumn("{task.description}"),
                TimeRemainingColumn(),
            )
            self._bar = Progress(*columns, console=self.log, refresh_per_second=4)
            self._bar.add_task("", total=epochs)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=record["epoch"], description=status)

    def summary(self, summary: dict[str, Any], out: str | None) -> None:
        self._end_bar()
        table = Table(show_header=False)
        table.add_column(style="bold")
        table.add_column(overflow="fold")
        for name, text in _rows(summary):
            table.add_row(name, text)
        self._show(table)
        if tuning := summary.get("tuning"):
            again, untested = printable(tuning["command"]), printable(tuning["production_command"])
            self._show(f"To train it again: {again}", soft_wrap=True)
            if untested != again:
                self._show(f"To train it on all rows, with no test: {untested}", soft_wrap=True)
        self.wrote(out)

    def layouts(self, layouts: list[dict[str, Any]], out: str | None) -> None:
        table = Table(
            "cut", box=box.SIMPLE_HEAD, padding=0, caption="Predicted per epoch, quickest first"
        )
        for name in ("L × P", "whole", "mirrors", "balance", "cut s", "memory", "sent", "seconds"):
            table.add_column(name, justify="right", no_wrap=True)
        for layout in layouts:
            cells = _LAYOUT_CELLS.format(**layout)
            sizes = [
                size(layout[f"predicted_{name}"]) for name in ("memory_bytes", "bytes_per_epoch")
            ]
            table.add_row(*cells.split("|"), *sizes, f"{layout['predicted_seconds_per_epoch']:.4f}")
        self._show(table)
        self.wrote(out)

    def trials(self, trials: list[dict[str, Any]], out: str) -> None:
        shared = set.intersection(*(set(trial["keys"]) for trial in trials))
        table = Table("job", "keys", "metric", "validation", "test", "seconds", box=box.SIMPLE_HEAD)
        for trial in trials:
            name = (
                selection_metric(measured)[0]
                if (measured := trial["validation"] or trial["metrics"])
                else ""
            )
            values = [
                f"{trial[part][name]:.4f}" if name in trial[part] else ""
                for part in ("validation", "metrics")
            ]
            keys = printable(" ".join(key for key in trial["keys"] if key not in shared))
            table.add_row(
                trial["out"].rpartition("/")[2], keys, name, *values, f"{trial['seconds']:.2f}"
            )
        self._show(table)
        self.wrote(out)

    def verdict(self, sentence: str, out: str | None) -> None:
        self._show(printable(sentence), soft_wrap=True)
        self.wrote(out)

    def wrote(self, out: str | None, what: str = "") -> None:
        if out:
            self._show(f"Wrote {what}{printable(public(out))}", soft_wrap=True)

    def _show(self, result: Table | str, **options: Any) -> None:
        from grabi.storage.files import explained  # late, so that checking keys loads no Arrow

        with explained("standard output", "write"):
            self.out.print(result, **options)

    def _end_bar(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None


def _beside(value: float, name: str, others: dict[str, dict[str, float]]) -> str:
    theirs = [f"{rule}: {metrics[name]:.4f}" for rule, metrics in others.items() if name in metrics]
    return f"{value:.4f}  ({', '.join(theirs)})" if theirs else f"{value:.4f}"


def _rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if data := summary.get("data"):
        yield "data", "{users:,} users, {items:,} items, {edges:,} edges".format(**data)
    if algo := summary.get("algo"):
        yield "model", f"{algo['name']}, D = {algo['dim']}, {len(summary['epochs'])} epochs"
    if ranker := summary.get("ranker"):
        yield "lists by", "{name}, D = {dim}, {epochs} epochs".format(**ranker)
    if links := summary.get("links"):
        yield "links", f"{links['count']:,} between items"
    if refit := summary.get("refit"):
        yield "saved", "trained again on all {edges:,} edges".format(**refit["data"])
    if (layout := summary.get("layout")) and layout["ranks"] > 1:
        yield "layout", "L × P = {layers} × {shards}, cut by {partition}".format(**layout)
        yield (
            "mirrors",
            "{mirrors:,}, at an edge imbalance of {edge_imbalance:.3f}".format(**layout),
        )
        yield "traffic", f"{size(layout['predicted_bytes_per_epoch'])} per epoch"
    for name, value in summary.get("metrics", {}).items():
        baseline = "biases alone" if name in ("rmse", "mae") else "popularity"
        others = {baseline: summary.get("baseline", {}), **summary.get("baselines", {})}
        yield f"test {name}", _beside(value, name, others)
    for name, value in summary.get("lists", {}).items():
        yield name, f"{value:.4f}"
    for name, value in summary.get("cold", {}).get("metrics", {}).items():
        if name.startswith(("recall", "ndcg")):
            yield f"cold {name}", _beside(value, name, {"TF-IDF": summary["cold"]["tfidf"]})
    if (test := summary.get("test")) and test["cold_edges"]:
        yield (
            "cold",
            "{cold_users:,} users, {cold_items:,} items, {cold_edges:,} test edges".format(**test),
        )
    if seconds := summary.get("seconds"):
        yield "seconds", ", ".join(f"{phase} {value:.2f}" for phase, value in seconds.items())
        peaks = summary["peak_rss_bytes"]
        where = "at most" if len(peaks) == 1 else "in the largest process"
        yield "memory", f"{size(max(peaks))} {where}"
