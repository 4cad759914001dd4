"""Two small charts. Importing a plotting library would take longer than most runs train."""

from collections.abc import Callable, Sequence
from typing import Any

from grabi.trainer.report.markup import Html, tag

LEFT, RIGHT, TOP, BOTTOM = 58, 390, 12, 170


def curve(title: str, values: Sequence[float], marked: int) -> Html:
    """A value per epoch, with a dot on the epoch `marked`."""
    low, high, last = min(values), max(values), len(values)

    def x(epoch: int) -> float:
        return round(LEFT + (RIGHT - LEFT) * (epoch - 1) / max(1, last - 1), 1)

    def y(value: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * (value - low) / (high - low or 1), 1)

    parts = []
    for value in sorted({low, (low + high) / 2, high}):
        parts.append(tag("line", x1=LEFT, x2=RIGHT, y1=y(value), y2=y(value)))
        parts.append(tag("text", f"{value:.4g}", x=LEFT - 6, y=y(value) + 4, text_anchor="end"))
    parts.append(tag("text", "epoch 1", x=LEFT, y=BOTTOM + 18))
    parts.append(tag("text", str(last) * (last > 1), x=RIGHT, y=BOTTOM + 18, text_anchor="end"))
    parts.append(
        tag("polyline", points=" ".join(f"{x(n)},{y(v)}" for n, v in enumerate(values, 1)))
    )
    parts.append(tag("circle", cx=x(marked), cy=y(values[marked - 1]), r=4))
    return tag(
        "figure",
        tag("figcaption", title),
        tag("svg", *parts, viewBox="0 0 400 195", role="img", aria_label=title),
    )


def bars(
    title: str, names: Sequence[str], values: Sequence[float], spell: Callable[[Any], str]
) -> Html:
    top = max(values) or 1
    rows = [
        tag(
            "tr",
            tag("td", name),
            tag("td", tag("div", kind="bar", style=f"width: {value / top:.1%}"), kind="track"),
            tag("td", spell(value)),
        )
        for name, value in zip(names, values, strict=True)
    ]
    return tag("figure", tag("figcaption", title), tag("table", *rows))
