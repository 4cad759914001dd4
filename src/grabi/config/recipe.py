"""A model's recipe: the resolved keys that made it. All that starts from a model goes by it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from grabi.base.errors import require
from grabi.config.data import (
    USUAL_TIMES,
    ColumnKeys,
    Data,
    FeatureTables,
    FileLayout,
    ValueKeys,
    Weighting,
)
from grabi.config.jobs import Train
from grabi.config.options import IN_MEMORY, Options

Keys = TypeVar("Keys", bound=Options)

_READING = [*ColumnKeys.names(), *FileLayout.names(), *ValueKeys.names(), *Weighting.names()]
#: How formats 1 and 2, whose recipes do not say, took the values and the times.
_UNSAID = {"value_kind": "amounts", "duplicates": "mean", "time_unit": "s"}


@dataclass(frozen=True)
class Recipe:
    """`keys` are spelled as on the command line."""

    keys: dict[str, Any] = field(default_factory=dict)
    #: The seconds of the last row of the model's log, if its times were read.
    last_time: float | None = None

    def reading(self, data: Data | None = None) -> Data:
        """How to read more rows for the model: by `data`, and otherwise as its log was read."""
        if data is None or not data.given:
            return self._own_reading
        return self._inheriting(data, _UNSAID)

    def updating(self, data: Data) -> Data:
        """`reading`, for rows that the model is to learn. They must have what weights them."""
        inherited = self.reading(data)
        return inherited.replace(
            **{name: getattr(inherited, name) for name in [*Weighting.names(), "weight"]}
        )

    def reading_features(self, data: Data) -> Data:
        """How to read more features for the model: by `data`, and with its columns of ids."""
        return data.with_defaults(**self._group("data", ["item_features_id", "user_features_id"]))

    def measuring(self, keys: Keys) -> Keys:
        """Fill in how the model's lists were made and measured, where `keys` do not say."""
        names = {"keep_seen", "min_hit"}.intersection(keys.names(), self.keys)
        return keys.with_defaults(**{name: self.keys[name] for name in names})

    def continuing(self, job: Train) -> Train:
        """Fill in the keys of a job that starts from the model, beside its algorithm's.

        A key that weights the rows counts as given, so that a log without its column is refused.
        """
        data = job.data
        if job.algo.takes_features:
            data = data.with_defaults(**self._group("data", FeatureTables.names()))
        for side, source in data.features.items():
            key = f"data.{side.removesuffix('s')}_features"
            require(
                not (isinstance(source, str) and source == IN_MEMORY),
                f"init was trained with a table of features that it could not keep. Give it again "
                f"in {key}, or pass {key}=none to train without.",
            )
        if not data.shards:
            filters = self._group("data", ["min_user", "min_item", "bad_rows"])
            data = self._inheriting(data, {}).with_defaults(**filters)
            data = data.replace(
                **{n: getattr(data, n) for n in data.inherited & {*Weighting.names(), "weight"}}
            )
        return self.measuring(job.replace(data=data))

    @cached_property
    def _own_reading(self) -> Data:
        return self._inheriting(Data(), _UNSAID)

    def _inheriting(self, data: Data, unsaid: dict[str, Any]) -> Data:
        keys = unsaid | self._group("data", _READING)
        if data.given & {"value_kind", "scale"}:  # the two must agree, so neither is inherited
            keys |= ValueKeys().values()
        data = data.with_defaults(**keys)
        # Where the log's numbers were no usual dates, their size must not overrule their unit.
        is_unusual = self.last_time and not USUAL_TIMES[0] <= self.last_time < USUAL_TIMES[1]
        return data.replace(time_unit=data.time_unit) if is_unusual else data

    def _group(self, group: str, names: list[str]) -> dict[str, Any]:
        keys = ((name, f"{group}.{name}") for name in names)
        return {name: self.keys[key] for name, key in keys if key in self.keys}
