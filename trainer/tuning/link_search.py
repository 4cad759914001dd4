"""The search for the options of links. It changes one option at a time, for as long as that helps.

There are many options with good defaults, and a trial trains nothing. A sampler would take longer
to propose a trial than the trial takes.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import Field, fields
from typing import Any

from grabi.config.data import duration_of, seconds_of
from grabi.config.links import Links
from grabi.config.search import Clock, Factor, Size, Step

_REACHES = (1.0, 1.0, 0.5)  # of the options' steps, in each pass over them
_GAIN = 1e-3  # a smaller relative gain is taken for noise
_SHARES_OF_SPAN = (1 / 10, 1 / 100)  # where the search for a duration starts
_FURTHER_AHEAD = {
    "weight": 0.6,
    "popularity": 0.24,
    "recency": 0.5,
    "lean": 0.7,
    "history_damping": 1.0,
    "history": 200,
    "window": 80,
}


def starts_for(usual: Links, fixed: Container[str], span: float) -> list[Links]:
    """The defaults suit the very next item. With times, a second start suits the coming weeks."""
    if not span:
        return [usual]
    clocks = {"trend_half_life": duration_of(span / 100), "half_life": duration_of(span / 10)}
    changes = {
        name: value for name, value in (_FURTHER_AHEAD | clocks).items() if name not in fixed
    }
    return [usual, usual.replace(**changes)]


def search_links(
    score_of: Callable[[Links], float | None],
    starts: list[Links],
    fixed: Container[str],
    span: float,
) -> Links:
    """Return the best options. `score_of` gives None once the budget is spent."""
    best = max(starts, key=lambda links: score_of(links) or 0)
    best_score = score_of(best)
    varied = [spec for spec in fields(Links) if spec.metadata["search"] and spec.name not in fixed]
    for reach, spec in ((reach, spec) for reach in _REACHES for spec in varied):
        moved = True
        while moved and best_score is not None:
            moved = False
            for value in _neighbours(spec, getattr(best, spec.name), reach, span):
                score = score_of(links := best.replace(**{spec.name: value}))
                if score is None:
                    return best
                if score > best_score * (1 + _GAIN):
                    best, best_score, moved = links, score, True
                    break
    return best


def _neighbours(spec: Field, value: Any, reach: float, span: float) -> Iterator[Any]:
    values: list[Any] = []
    match spec.metadata["search"]:
        case Factor(times, least):
            lower = value / times**reach
            values = [
                _rounded(max(value * times**reach, least)),
                _rounded(lower * (lower >= least)),
            ]
        case Step(size, least, most):
            values = [_rounded(min(max(value + s * size * reach, least), most)) for s in (1, -1)]
        case Size(most):
            values = [2 * value] if 2 * value <= most else []
        case Clock() if value is None:
            values = [duration_of(share * span) for share in _SHARES_OF_SPAN]
        case Clock():
            seconds = (seconds_of(value) * 3 ** (sign * reach) for sign in (1, -1))
            values = [duration_of(one) if one < span else None for one in seconds]
    return (other for other in values if other != value)


def _rounded(number: float) -> float:
    return float(f"{round(number, 6):.3g}")
