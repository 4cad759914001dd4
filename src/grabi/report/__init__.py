"""report.html: one page about a run, with nothing to fetch and no script."""

import functools
from typing import Any

import jinja2
import pyarrow as pa

from grabi.base.text import size
from grabi.config.algorithms import ALGORITHMS
from grabi.data.timeline import as_date
from grabi.evaluation.baselines import TITLES
from grabi.evaluation.metrics import MEANINGS


def render(summary: dict[str, Any], samples: pa.Table, keys: dict[str, Any]) -> str:
    """`keys` are those of the model's recipe."""
    lists: dict[Any, list[dict[str, Any]]] = {}
    for row in samples.to_pylist():
        lists.setdefault(row["user"], []).append(row)
    trials = summary.get("tuning", {}).get("trials", [])
    return template("report.html").render(
        summary,
        recipe=_recipe(summary, keys),
        meanings=MEANINGS,
        curves=_curves(summary["epochs"]),
        lists=lists,
        trial_points=[(one["trial"], one["validation"]) for one in trials if one["finished"]],
        trial_keys=[_changed(one.get("half_life"), **one["options"]) for one in trials],
        phases={name: seconds for name, seconds in summary["seconds"].items() if name != "total"},
        ranks=[f"rank {rank}" for rank in range(len(summary["per_rank"]))],
    )


def _recipe(summary: dict[str, Any], keys: dict[str, Any]) -> dict[str, Any]:
    """The keys that have a value, with what `auto` has stood for."""
    groups = {name: summary.get(name, {}) for name in ("algo", "ranker")}
    groups["links"] = summary.get("links", {}).get("options", {})
    resolved = {
        group if name == "name" else f"{group}.{name}": value
        for group, options in groups.items()
        for name, value in options.items()
    }
    others = {key: value for key, value in keys.items() if key.partition(".")[0] not in groups}
    return {key: value for key, value in (resolved | others).items() if value is not None}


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
def template(name: str) -> jinja2.Template:
    """All text is escaped, because ids and titles are the user's."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"size": size, "count_of": "{:,}".format, "duration": "{:.2f} s".format}
    environment.filters |= {"percent": "{:.1%}".format, "points": lambda v: f"{100 * v:+.1f}"}
    environment.filters["date"], environment.globals["rules"] = as_date, TITLES
    return environment.get_template(name)
