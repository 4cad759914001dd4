"""report.html: one page about a run, with nothing to fetch and no script."""

import functools
from typing import Any

import jinja2
import pyarrow as pa

from grabi.base.text import size
from grabi.config.algorithms import ALGORITHMS


def render(summary: dict[str, Any], samples: pa.Table) -> str:
    lists: dict[Any, list[dict[str, Any]]] = {}
    for row in samples.to_pylist():
        lists.setdefault(row["user"], []).append(row)
    trials = summary.get("tuning", {}).get("trials", [])
    return _template().render(
        summary,
        curves=_curves(summary["epochs"]),
        lists=lists,
        trial_points=[(one["trial"], one["validation"]) for one in trials if one["finished"]],
        trial_keys=[_changed(one.get("half_life"), **one["options"]) for one in trials],
        phases={name: seconds for name, seconds in summary["seconds"].items() if name != "total"},
        ranks=[f"rank {rank}" for rank in range(len(summary["per_rank"]))],
    )


def _changed(half_life: str | None, name: str, **options: Any) -> str:
    keys = [f"{key}={value}" for key, value in ALGORITHMS[name](**options).non_default().items()]
    return " ".join([name, *keys, *([f"half_life={half_life}"] if half_life else [])])


def _curves(epochs: list[dict[str, Any]]) -> dict[str, list[tuple[int, float]]]:
    curves = {"Training loss": [(record["epoch"], record["loss"]) for record in epochs]}
    for record in epochs:
        for name, value in record.get("validation", {}).items():
            if name.startswith(("rmse", "ndcg", "recall")):
                curves.setdefault(f"Validation {name}", []).append((record["epoch"], value))
    return curves


@functools.cache
def _template() -> jinja2.Template:
    """All text is escaped, because ids and titles are the user's."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"size": size, "count_of": "{:,}".format, "duration": "{:.2f} s".format}
    return environment.get_template("report.html")
