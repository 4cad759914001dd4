"""The `out` folder: nothing in it is overwritten unasked, and a reader finds one whole result.

New parts are written beside the old ones, under other names, and replacing the manifest switches
between them. Beforehand a ledger notes both sets, so that whichever loses can be cleared away,
by this job or by the next. Nothing else is ever removed.
"""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from typing import Self

from grabi.base.errors import GrabiError, require
from grabi.comm import Group
from grabi.storage.claim import claimed
from grabi.storage.files import Location
from grabi.storage.folder import FolderWriter
from grabi.storage.manifest import MANIFEST, generation_of, listed_parts

SUMMARY, REPORT = "summary.json", "report.html"
CHECKPOINTS = "checkpoints"
_LEDGER, _STAGE = ".unfinished.json", ".new"


class Output(contextlib.ExitStack):
    """Entering claims and checks the folder, so that a clash is found before any work.

    Methods are collective.
    """

    def __init__(
        self, location: Location, overwrite: bool, world: Group, resumable: bool = False
    ) -> None:
        """If `resumable`, the folder may hold what an unfinished run has left."""
        super().__init__()
        self.location, self.world = location, world
        self.overwrite, self.resumable = overwrite, resumable

    def __enter__(self) -> Self:
        location = self.location
        with contextlib.ExitStack() as stack:
            with self.world.sharing_errors():
                if self.world.rank == 0:
                    require(
                        location.is_folder() or not location.exists(),
                        f"{location} is a file, not a folder.",
                    )
                    stack.enter_context(claimed(location))
                    self._settle()
                    self._require_room()
            self.push(stack.pop_all())
        return self

    @contextlib.contextmanager
    def publishing(self) -> Iterator[FolderWriter]:
        """Tables that replace the folder's result once the writer finishes, and else vanish."""
        with self.world.sharing_errors():
            generation = self._open_ledger() if self.world.rank == 0 else None
        try:
            yield FolderWriter(self.location, self.world, self.world.from_rank0(generation))
        finally:
            if self.world.rank == 0:
                with contextlib.suppress(GrabiError):  # the ledger stays, for the next job
                    self._settle()

    def annotate(self, name: str, content: dict | list | str) -> None:
        """Write a file about the result, such as its summary."""
        with self.world.sharing_errors():
            if self.world.rank == 0:
                file = self.location / name
                if isinstance(content, str):
                    file.write(content.encode(errors="backslashreplace"))
                else:
                    file.write_json(content)

    @contextlib.contextmanager
    def staging(self, earlier: Iterable[str] = ()) -> Iterator[Location]:
        """For other tools' files, which have no manifest: a hidden folder to write them in.

        Once all are whole they take their places, and what is left of the `earlier` ones goes.
        """
        stage = self.location / _STAGE
        try:
            yield stage
            self.world.all_sum(0)
            with self.world.sharing_errors():
                if self.world.rank == 0:
                    names = stage.children()
                    for name in names:
                        (stage / name).move(self.location / name)
                    _remove(self.location, {*earlier} - {*names})
        finally:
            if self.world.rank == 0:
                with contextlib.suppress(GrabiError):  # the first error is the one to report
                    self._settle()

    def _require_room(self) -> None:
        taken = [name for name in self.location.children() if not name.startswith(".")]
        finished = MANIFEST in taken
        if not finished and self.resumable and checkpoint_names(self.location):
            return
        taken = [name for name in taken if _holds_files(self.location / name)]
        require(
            self.overwrite or not taken,
            f"{self.location} already holds {'a finished result' if finished else 'other files'}. "
            "Choose another folder, or pass overwrite=true.",
        )

    def _open_ledger(self) -> int:
        found, listed = _parts_in(self.location), listed_parts(self.location)
        # Where a manifest is too damaged to list its parts, their names must do.
        earlier = list(found) if listed is None else listed
        generation = 1 + max(
            [*found.values(), *(generation_of(n) or 0 for n in earlier)], default=-1
        )
        (self.location / _LEDGER).write_json({"generation": generation, "earlier": earlier})
        return generation

    def _settle(self) -> None:
        """Clear away the losing side of a save that has ended, however it ended."""
        location = self.location
        _remove(location, (f"{_STAGE}/{name}" for name in (location / _STAGE).children()))
        (location / _STAGE).prune()
        _remove_scratch(location, _LEDGER, MANIFEST, SUMMARY, REPORT)
        if not (location / _LEDGER).exists():
            return
        generation, earlier = _read_ledger(location)
        new = {name for name, born in _parts_in(location).items() if born == generation}
        current = {*(listed_parts(location) or [])}
        if new & current:
            _remove(location, [SUMMARY, REPORT] if earlier else [])
            _remove(location, earlier - current)
            for name in checkpoint_names(location):
                remove_checkpoint(location, name)
        _remove(location, new - current)
        (location / _LEDGER).remove()


def checkpoint_names(out: Location) -> list[str]:
    """Whole or not, the oldest first. Anything else in that folder is the user's."""
    return [name for name in (out / CHECKPOINTS).children() if re.fullmatch(r"epoch-\d{9}", name)]


def remove_checkpoint(out: Location, name: str) -> None:
    """Its manifest goes first, so that it never seems whole without being so."""
    folder = out / CHECKPOINTS / name
    _remove(folder, [MANIFEST, *_parts_in(folder)])
    _remove_scratch(folder, MANIFEST)
    for emptied in (*(folder / table for table in folder.children()), folder, folder.parent):
        emptied.prune()


def _read_ledger(location: Location) -> tuple[int | None, set[str]]:
    """The new generation and the earlier parts. A damaged ledger gives no leave to remove any."""
    content = (location / _LEDGER).read()
    try:
        ledger = json.loads(content)
        return ledger["generation"], {n for n in ledger["earlier"] if generation_of(n) is not None}
    except (ValueError, LookupError, TypeError):
        return None, set()


def _remove_scratch(location: Location, *files: str) -> None:
    """The probes of a job that was killed, and its drafts of `files`."""
    drafts, probe = {f".{name}.draft" for name in files}, r"\.?\.probe-[0-9a-f]{32}(\.draft)?"
    _remove(location, [n for n in location.children() if n in drafts or re.fullmatch(probe, n)])


def _parts_in(location: Location) -> dict[str, int]:
    """The files in the tables of a result that are named as parts, with their generations."""
    tables = r"users|items|seen|test|validation|\w+_features|shard-\d{5}"
    names = (
        f"{table}/{name}"
        for table in location.children()
        if re.fullmatch(tables, table) and (location / table).is_folder()
        for name in (location / table).listing()
    )
    return {name: born for name in names if (born := generation_of(name)) is not None}


def _holds_files(location: Location) -> bool:
    return not location.is_folder() or bool(location.listing())


def _remove(location: Location, names: Iterable[str]) -> None:
    """Remove files, and the folders below `location` that this empties."""
    folders = set()
    for name in names:
        (location / name).remove()
        folders |= {name[: slash.start()] for slash in re.finditer("/", name)}
    for folder in sorted(folders, reverse=True):
        (location / folder).prune()
