"""How results are shown and compared. This module is light, for the command line."""

import re


def size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def printable(text: str) -> str:
    """Ids and paths are the user's text, and must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def selection_metric(metrics: dict[str, float]) -> tuple[str, float]:
    """The metric that compares models, and its value with the sign that makes lower better."""
    if "rmse" in metrics:
        return "rmse", metrics["rmse"]
    name = next(name for name in metrics if name.startswith("ndcg"))
    return name, -metrics[name]
