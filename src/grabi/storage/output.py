"""The `out` folder: results are replaced atomically, and only if the user asks for it.

New parts are written beside the old ones, under other names, and replacing the manifest commits
them. A journal, written first, records both sets. So this job or the next can remove the old parts
after a commit, or the new ones after a failure. No other files are removed, and only a result
of the same kind is replaced.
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
from grabi.storage.ownership import (
    CHECKPOINTS,
    MODEL_RESULT,
    REPORT,
    SUMMARY,
    ResultKind,
    annotations_in,
    checkpoint_names,
    parts_in,
    require_replaceable,
)

_JOURNAL, _STAGE = ".unfinished.json", ".grabi-staging"


class Output(contextlib.ExitStack):
    """A job's output folder. All ranks must call each method.

    Entering claims and checks the folder, so that a conflict is found before any work is done.
    """

    def __init__(
        self,
        location: Location,
        overwrite: bool,
        world: Group,
        kind: ResultKind = MODEL_RESULT,
        resumable: bool = False,
    ) -> None:
        """Record the options. If `resumable`, the folder may hold an unfinished run's files."""
        super().__init__()
        self.location, self.world = location, world
        self.overwrite, self.kind, self.resumable = overwrite, kind, resumable

    def __enter__(self) -> Self:
        location, access = self.location, {}
        with contextlib.ExitStack() as stack:
            with self.world.sharing_errors():
                if self.world.rank == 0:
                    require(
                        location.is_folder() or not location.exists(),
                        f"{location} is a file, not a folder.",
                    )
                    self._lease = stack.enter_context(claimed(location))
                    self._clean_up()
                    self._require_empty()
                    access = location.access_of(self._earlier_files(self.kind.names))
            self.location = location.replacing(self.world.from_rank0(access))
            self.push(stack.pop_all())
        return self

    @contextlib.contextmanager
    def publishing(self) -> Iterator[FolderWriter]:
        """Yield a writer whose tables replace the folder's result when its `finish` is called.

        If it is never called, the tables are removed.
        """
        self._confirm_claim()
        with self.world.sharing_errors():
            generation = self._write_journal() if self.world.rank == 0 else None
        try:
            yield FolderWriter(self.location, self.world, self.world.from_rank0(generation))
        finally:
            if self.world.rank == 0:
                with contextlib.suppress(GrabiError):  # the next job cleans up instead
                    self._clean_up()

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
    def staging(self) -> Iterator[Location]:
        """Yield a hidden folder in which to write files that have no manifest, such as exports.

        If the block succeeds, the files are moved into the output folder, and the earlier result's
        files that they do not replace are removed.
        """
        self._confirm_claim()
        stage = self.location / _STAGE
        try:
            yield stage
            self.world.all_sum(0)  # a barrier: all ranks have written their files
            with self.world.sharing_errors():
                if self.world.rank == 0:
                    names = stage.children()
                    earlier = self._earlier_files(names)
                    for name in names:
                        (stage / name).move(self.location / name)
                    _remove(self.location, {*earlier} - {*names})
        finally:
            if self.world.rank == 0:
                with contextlib.suppress(GrabiError):  # the first error is the one to report
                    self._clean_up()

    def _confirm_claim(self) -> None:
        """Check the folder again if the claim has lapsed, as another job may have used it since."""
        with self.world.sharing_errors():
            if self.world.rank == 0 and self._lease.regain():
                self._require_empty()

    def _earlier_files(self, needed: Iterable[str]) -> list[str]:
        """List the files of the earlier result. Raise if another file has a `needed` name."""
        earlier, taken = self.kind.files_in(self.location), self.location.children()
        for name in needed:
            require_replaceable(self.location / name, name in earlier or name not in taken)
        return earlier

    def _require_empty(self) -> None:
        """Raise if the folder holds files, unless this job may overwrite them or resume."""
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

    def _write_journal(self) -> int:
        """Record the existing parts and the generation of the new ones, and return the latter."""
        found, listed = parts_in(self.location), listed_parts(self.location)
        # If the manifest is too damaged to list its parts, go by the files' names.
        earlier = list(found) if listed is None else listed
        generation = 1 + max(
            [*found.values(), *(generation_of(n) or 0 for n in earlier)], default=-1
        )
        (self.location / _JOURNAL).write_json({"generation": generation, "earlier": earlier})
        return generation

    def _clean_up(self) -> None:
        """Remove what the last save left over: the old parts if it committed, else the new."""
        location = self.location
        _remove(location, (f"{_STAGE}/{name}" for name in (location / _STAGE).children()))
        (location / _STAGE).prune()
        _remove_temporary_files(location, _JOURNAL, MANIFEST, SUMMARY, REPORT)
        if not (location / _JOURNAL).exists():
            return
        generation, earlier = _read_journal(location)
        new = {
            name
            for name, part_generation in parts_in(location).items()
            if part_generation == generation
        }
        current = {*(listed_parts(location) or [])}
        if new & current:
            _remove(location, annotations_in(location) if earlier else [])
            _remove(location, earlier - current)
            for name in checkpoint_names(location):
                remove_checkpoint(location, name)
        _remove(location, new - current)
        (location / _JOURNAL).remove()


def remove_checkpoint(out: Location, name: str) -> None:
    """Remove a checkpoint, manifest first, so that a partly removed one never looks complete."""
    folder = out / CHECKPOINTS / name
    _remove(folder, [MANIFEST, *parts_in(folder)])
    _remove_temporary_files(folder, MANIFEST)
    for emptied in (*(folder / table for table in folder.children()), folder, folder.parent):
        emptied.prune()


def _read_journal(location: Location) -> tuple[int | None, set[str]]:
    """Return the new generation and the earlier parts, or (None, no parts) if it is damaged."""
    content = (location / _JOURNAL).read()
    try:
        journal = json.loads(content)
        return journal["generation"], {
            n for n in journal["earlier"] if generation_of(n) is not None
        }
    except (ValueError, LookupError, TypeError):
        return None, set()


def _remove_temporary_files(location: Location, *files: str) -> None:
    """Remove what a killed job left: `is_shared`'s probe files, and the drafts of `files`."""
    drafts, probe = {f".{name}.draft" for name in files}, r"\.?\.probe-[0-9a-f]{32}(\.draft)?"
    _remove(location, [n for n in location.children() if n in drafts or re.fullmatch(probe, n)])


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
