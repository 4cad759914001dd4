"""The `out` folder: nothing in it is overwritten unasked, and a failed write leaves no trace."""

import contextlib
import fnmatch
import re
import uuid
from collections.abc import Iterator

from grabi.base.errors import GrabiError, require
from grabi.comm import Group
from grabi.storage.files import Location
from grabi.storage.folder import MANIFEST

SUMMARY, REPORT = "summary.json", "report.html"
CHECKPOINTS = "checkpoints"
_STAGE = ".new"


def checkpoint_names(out: Location) -> list[str]:
    """Whole or not, the oldest first. Anything else in that folder is the user's."""
    folder = out / CHECKPOINTS
    names = folder.children() if folder.is_folder() else []
    return [name for name in names if re.fullmatch(r"epoch-\d{9}", name)]


class Output:
    """Creating one checks the folder, so that a clash is found before any work."""

    def __init__(
        self, location: Location, overwrite: bool, world: Group, resumable: bool = False
    ) -> None:
        """If `resumable`, the folder may hold what an unfinished run has left."""
        self.location, self.world = location, world
        with world.sharing_errors():
            if world.rank == 0:
                require(
                    location.is_folder() or not location.exists(),
                    f"{location} is a file, not a folder.",
                )
                taken = [name for name in location.children() if not name.startswith(".")]
                held = "a finished result" if MANIFEST in taken else "other files"
                bare = taken == [CHECKPOINTS] and not (location / CHECKPOINTS).listing()
                if resumable and (bare or self._interrupted()):
                    taken = []
                require(
                    overwrite or not taken,
                    f"{location} already holds {held}. "
                    "Choose another folder, or pass overwrite=true.",
                )
                self._check_writable()

    @contextlib.contextmanager
    def writing(self, *replaces: str) -> Iterator[Location]:
        """A hidden folder, whose files take their places once all ranks have written theirs.

        Old files that match a pattern in `replaces` go too.
        """
        stage = self.location / _STAGE
        with self.world.sharing_errors():
            if self.world.rank == 0:
                stage.remove()
        try:
            yield stage
            self.world.all_sum(0)
            with self.world.sharing_errors():
                if self.world.rank == 0:
                    self._publish(stage, replaces)
        finally:
            if self.world.rank == 0:
                with contextlib.suppress(GrabiError):  # the first error is the one to report
                    stage.remove()

    def _interrupted(self) -> bool:
        """A run leaves checkpoints, or a stage, until it has published all of its files."""
        staged = (self.location / _STAGE).exists() and not (self.location / MANIFEST).exists()
        return staged or bool(checkpoint_names(self.location))

    def _publish(self, stage: Location, replaces: tuple[str, ...]) -> None:
        names = sorted(stage.listing(), key=lambda name: name == MANIFEST)
        stale = {name.split("/")[0] for name in names}
        for pattern in replaces:
            stale |= {*fnmatch.filter(self.location.children(), pattern)}
        if MANIFEST in stale and (self.location / MANIFEST).exists():
            parts = (self.location / MANIFEST).read_json().get("parts", [])
            earlier = {SUMMARY, REPORT, *(part.split("/")[0] for part in parts)}
            stale |= earlier & {*self.location.children()}
        for name in sorted(stale, key=lambda name: name != MANIFEST):
            (self.location / name).remove()
        for name in names:
            (stage / name).move(self.location / name)
        if MANIFEST in stale and (saved := checkpoint_names(self.location)):
            folder = self.location / CHECKPOINTS
            for old in (
                [folder] if saved == folder.children() else [folder / name for name in saved]
            ):
                old.remove()

    def _check_writable(self) -> None:
        existing = self.location
        while not existing.exists() and existing.parent.path != existing.path:
            existing = existing.parent
        probe = existing / f".probe-{uuid.uuid4().hex}"
        probe.write(b"")
        probe.remove()
