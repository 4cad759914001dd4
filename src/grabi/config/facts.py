"""What is known of a job's data once it has been read. `auto` and the planner go by it."""

from dataclasses import asdict, dataclass, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Facts:
    """The `data` of summary.json, whose fields docs/formats.md describes."""

    users: int
    items: int
    edges: int
    test_edges: int | None = None
    validation_edges: int | None = None
    has_values: bool = False
    rows: int | None = None
    skipped: int = 0
    duplicates: int = 0
    filtered: int = 0
    first_time: float | None = None
    last_time: float | None = None
    test_given: bool = False
    test_chosen: bool | None = None
    #: None stands for a random split.
    split: str | None = None
    item_concentration: float = 1.0
    values: str = "none"
    scale: list[float] | None = None
    long_tail: bool | None = None
    mean_log_value: float | None = None
    weighted: bool | None = None
    mean_weight: float | None = None

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Facts":
        return cls(**{spec.name: record[spec.name] for spec in fields(cls) if spec.name in record})

    @classmethod
    def names(cls) -> list[str]:
        return [spec.name for spec in fields(cls)]

    def record(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @property
    def dislike_below(self) -> float | None:
        return sum(self.scale) / 2 if self.scale else None

    @property
    def span(self) -> float:
        """The seconds from the first training row to the last, or 0 if there are no times."""
        return (self.last_time or 0) - (self.first_time or 0)

    def count(self, side: str) -> int:
        return self.users if side == "users" else self.items
