"""The keys under `links.`: how items are linked, and what the links add to a list's scores."""

from dataclasses import dataclass
from typing import Any

from grabi.base.errors import require
from grabi.config.data import USUAL_TIMES, duration_of, seconds_of
from grabi.config.facts import Facts
from grabi.config.options import Options, option
from grabi.config.search import Clock, Factor, Size, Step

#: An item with more users than this takes its links from a hashed sample of them.
MOST_USERS = 1 << 15
#: About how many pairs a rank counts before it sends them on.
ROUND_PAIRS = 1 << 22
#: The options that mean nothing in a log without times.
OF_TIME = (
    "recency",
    "fade",
    "backward",
    "half_life",
    "trend_half_life",
    "history_half_life",
)
_OF_QUERIES = (
    *("weight", "popularity", "trend_half_life", "lean"),
    *("recency", "history", "history_damping", "history_half_life"),
)
#: Without times the vectors know most of what links could tell, so links only nudge them.
_WITHOUT_TIMES = {
    "weight": 0.1,
    "lean": 0.0,
    "popularity": 0.0,
    "target_damping": 0.6,
    "user_damping": 0.5,
    "history_damping": 1.0,
    "power": 1.0,
    "history": 50,
    "window": 50,
    "per_item": 50,
}
_TREND_SHARE = 0.03  # of the time that a log spans


def _exponent_option(default: float, doc: str) -> Any:
    return option(default, doc, least=0, most=1, search=Step(0.2, 0, 1))


def _duration_option(doc: str) -> Any:
    return option(None, doc, search=Clock())


@dataclass(frozen=True, kw_only=True)
class Links(Options):
    """docs/links.md has the formulas.

    `tune` varies the options in the order that they have here.
    """

    prefix = "links."

    enabled: bool | None = option(
        None,
        "add links between items to the lists; `links=true` is short for it. `tune` tries them",
    )
    weight: float = option(
        1.8, "how much the links' votes count beside the vectors", least=0, search=Factor(2, 0.01)
    )
    trend_half_life: Any = _duration_option(
        "the half-life of the rows in an item's popularity; else 3% of the time that the log spans"
    )
    popularity: float = option(
        0.06, "how much an item gains by ln(1 + its popularity)", least=0, search=Factor(2, 0.01)
    )
    recency: float = option(
        1.3,
        "how fast the weight of a user's items falls from the latest back; 0 weighs all alike",
        least=0,
        most=10,
        search=Step(0.5, 0, 4),
    )
    lean: float = option(
        0.2,
        "how far a user's vector leans towards their latest items",
        least=0,
        search=Step(0.3, 0, 4),
    )
    target_damping: float = _exponent_option(0.25, "how much less a link to a popular item counts")
    source_damping: float = _exponent_option(0.5, "how much less a link from a popular item counts")
    user_damping: float = _exponent_option(0.1, "how much less the pairs of a busy user count")
    history_damping: float = _exponent_option(
        0.7, "how much less each vote of a long history counts"
    )
    power: float = option(
        1.1,
        "the power to which each link is raised; below 1 it lifts the weak ones",
        least=0.1,
        most=4,
        search=Step(0.2, 0.3, 1.5),
    )
    fade: float = option(
        0.8,
        "what a pair's weight is multiplied by for each item between its two",
        least=0,
        most=1,
        search=Step(0.15, 0.1, 1),
    )
    backward: float = option(
        0.4,
        "the weight of a link against the order of time",
        least=0,
        most=1,
        search=Step(0.3, 0, 1),
    )
    half_life: Any = _duration_option("the age at which a pair counts half")
    history_half_life: Any = _duration_option(
        "how long before a user's latest item an item of theirs counts half"
    )
    history: int = option(
        20, "how many of a user's latest items vote", least=1, most=1000, search=Size(400)
    )
    window: int = option(
        20,
        "the most places by which a pair's items are apart",
        least=1,
        most=1000,
        search=Size(160),
    )
    per_item: int = option(
        100, "how many of its strongest links an item keeps", least=1, most=1000, search=Size(200)
    )

    def check(self) -> None:
        self._take_none_for_nothing(*self.durations())
        for name in self.durations():
            self.rate(name)
        for name in self.non_default().keys() - {"enabled"} if self.enabled is False else ():
            require(False, f"links.{name} cannot act beside links=false.")

    @staticmethod
    def durations() -> tuple[str, ...]:
        return "trend_half_life", "half_life", "history_half_life"

    @property
    def are_asked_for(self) -> bool:
        """Giving one of the options asks for links too."""
        return bool(self.given) if self.enabled is None else self.enabled

    @property
    def for_building(self) -> "Links":
        """The same options, with those that act only in queries at their defaults."""
        return Links(
            **{name: getattr(self, name) for name in self.names() if name not in _OF_QUERIES}
        )

    def rate(self, name: str) -> float:
        """One over the seconds of a duration, or 0 if there is none."""
        duration = getattr(self, name)
        return 0.0 if duration is None else 1 / seconds_of(duration, f"links.{name}")

    def for_data(self, facts: Facts) -> "Links":
        """The options for a log with these facts. docs/links.md says how they were chosen."""
        links = self.resolving(enabled=True)
        if not facts.span:
            return links.with_defaults(**_WITHOUT_TIMES)
        if (facts.last_time or 0) < USUAL_TIMES[
            0
        ]:  # no dates, so perhaps no clock that users share
            return links
        return links.with_defaults(trend_half_life=duration_of(_TREND_SHARE * facts.span))

    def fixed(self) -> "Links":
        """The same options, all of them given, so that no other log's defaults replace them."""
        durations: dict[str, Any] = {
            name: getattr(self, name) or "none" for name in self.durations()
        }
        return Links(**self.values() | durations)


#: The plain cosine of two items' users, with every item of a history voting alike.
CO_OCCURRENCE = Links(
    weight=1.0,
    popularity=0.0,
    recency=0.0,
    lean=0.0,
    target_damping=0.5,
    user_damping=0.0,
    history_damping=0.0,
    power=1.0,
    fade=1.0,
    backward=1.0,
    history=200,
    window=100,
    per_item=100,
)
