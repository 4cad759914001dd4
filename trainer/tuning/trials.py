"""A search's trials, and the journal from which a killed search goes on."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from grabi.base.errors import GrabiError, require
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.algorithms import Algorithm
from grabi.config.links import Links
from grabi.storage.files import Location

JOURNAL = ".tuning.json"


@dataclass
class Trial:
    algo: Algorithm
    #: The validation metric part of the way through, and at the end if the trial got there.
    early: float | None
    final: float | None
    seconds: float
    #: How much of the time budget had been spent when it ended.
    clock: float
    half_life: str | None = None
    #: The links that `final` was measured with, and whether it only tried those on earlier vectors.
    links: Links | None = None
    is_quick: bool = False
    #: Why it failed, if it did.
    error: str | None = None

    def record(self) -> dict[str, Any]:
        return asdict(self) | {
            "algo": self.algo.record(),
            "links": self.links and self.links.values(),
        }

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Trial":
        links = Links(**record["links"]) if record.get("links") else None
        return replace(cls(**record), algo=Algorithm.from_record(record["algo"]), links=links)


class Journal:
    """Finished trials, kept in `out` until the model is saved. All ranks must call each method.

    The search is a function of its trials' results, so replaying them restores all its state.
    """

    def __init__(
        self, out: Location | None, search: dict[str, Any], overwrite: bool, world: Group
    ) -> None:
        """`search` is all that decides the trials' results."""
        self.file, self.search, self.world = out and out / JOURNAL, search, world
        with world.sharing_errors():
            found = self._read(overwrite) if world.rank == 0 else None
        found = world.from_rank0(found) or {"search": search, "trials": []}
        changed = [key for key in search if search[key] != found["search"].get(key)]
        require(
            not changed or overwrite,
            f"{out} holds an unfinished search, but {changed[0] if changed else ''} has changed. "
            "Restore that to resume, or pass overwrite=true to start again.",
        )
        self.earlier = [] if changed else [Trial.of(record) for record in found["trials"]]
        self._all = list(self.earlier)
        if trained := sum(not trial.is_quick for trial in self.earlier):
            notify(world, f"Resuming the search after trial {trained}.")

    def find(
        self, algo: Algorithm, half_life: str | None, links: Links | None = None
    ) -> Trial | None:
        wanted = algo, half_life, links
        return next((t for t in self.earlier if (t.algo, t.half_life, t.links) == wanted), None)

    def with_earlier(self, trials: list[Trial]) -> list[Trial]:
        """These trials, and the earlier ones that a search with another budget did not come to."""
        done = [(trial.algo, trial.half_life) for trial in trials]
        rest = [trial for trial in self.earlier if (trial.algo, trial.half_life) not in done]
        return trials + [trial for trial in rest if not trial.is_quick]

    def add(self, trial: Trial) -> None:
        self._all.append(trial)
        with self.world.sharing_errors():
            if self.file and self.world.rank == 0:
                records = [one.record() for one in self._all]
                self.file.write_json({"search": self.search, "trials": records})

    def remove(self) -> None:
        if self.file and self.world.rank == 0:
            self.file.remove()

    def _read(self, overwrite: bool) -> dict[str, Any] | None:
        if not (self.file and self.file.exists()):
            return None
        try:
            found = self.file.read_json()
            return {
                "search": dict(found["search"]),
                "trials": [Trial.of(t).record() for t in found["trials"]],
            }
        except (GrabiError, KeyError, TypeError, ValueError):
            require(overwrite, f"{self.file} is damaged. To start again, pass overwrite=true.")
            return None
