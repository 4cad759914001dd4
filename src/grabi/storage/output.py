"""The `out` folder: nothing in it is overwritten unasked, and a failed write leaves no trace."""

import contextlib
import fnmatch
import re
import uuid
from collections.abc import Iterator

from grabi.base.errors import GrabiError, require
from grabi.comm import Group
from grabi.storage.files import Place
from grabi.storage.folder import MANIFEST

SUMMARY, REPORT = "summary.json", "report.html"
CHECKPOINTS = "checkpoints"
_STAGE = ".new"


def checkpoint_names(out: Place) -> list[str]:
    """Whole or not, the oldest first. Anything else in that folder is the user's."""
    folder = out / CHECKPOINTS
    names = folder.children() if folder.is_folder() else []
    return [name for name in names if re.fullmatch(r"epoch-\d{9}", name)]


class Output:
    """Creating one checks the folder, so that a clash is found before any work."""

    def __init__(
        self, place: Place, overwrite: bool, world: Group, resumable: bool = False
    ) -> None:
        """If `resumable`, the folder may hold what an unfinished run has left."""
        self.place, self.world = place, world
        with world.together():
            if world.rank == 0:
                require(
                    place.is_folder() or not place.exists(), f"{place} is a file, not a folder."
                )
                taken = [name for name in place.children() if not name.startswith(".")]
                held = "a finished result" if MANIFEST in taken else "other files"
                bare = taken == [CHECKPOINTS] and not (place / CHECKPOINTS).listing()
                if resumable and (bare or self._interrupted()):
                    taken = []
                require(
                    overwrite or not taken,
                    f"{place} already holds {held}. Choose another folder, or pass overwrite=true.",
                )
                self._check_writable()

    @contextlib.contextmanager
    def writing(self, *replaces: str) -> Iterator[Place]:
        """A hidden folder, whose files take their places once all ranks have written theirs.

        Old files that match a pattern in `replaces` go too.
        """
        stage = self.place / _STAGE
        with self.world.together():
            if self.world.rank == 0:
                stage.remove()
        try:
            yield stage
            self.world.total(0)
            with self.world.together():
                if self.world.rank == 0:
                    self._publish(stage, replaces)
        finally:
            if self.world.rank == 0:
                with contextlib.suppress(GrabiError):  # the first error is the one to report
                    stage.remove()

    def _interrupted(self) -> bool:
        """A run leaves checkpoints, or a stage, until it has published all of its files."""
        staged = (self.place / _STAGE).exists() and not (self.place / MANIFEST).exists()
        return staged or bool(checkpoint_names(self.place))

    def _publish(self, stage: Place, replaces: tuple[str, ...]) -> None:
        names = sorted(stage.listing(), key=lambda name: name == MANIFEST)
        stale = {name.split("/")[0] for name in names}
        for pattern in replaces:
            stale |= {*fnmatch.filter(self.place.children(), pattern)}
        if MANIFEST in stale and (self.place / MANIFEST).exists():
            parts = (self.place / MANIFEST).read_json().get("parts", [])
            earlier = {SUMMARY, REPORT, *(part.split("/")[0] for part in parts)}
            stale |= earlier & {*self.place.children()}
        for name in sorted(stale, key=lambda name: name != MANIFEST):
            (self.place / name).remove()
        for name in names:
            (stage / name).move(self.place / name)
        if MANIFEST in stale and (saved := checkpoint_names(self.place)):
            folder = self.place / CHECKPOINTS
            for old in (
                [folder] if saved == folder.children() else [folder / name for name in saved]
            ):
                old.remove()

    def _check_writable(self) -> None:
        existing = self.place
        while not existing.exists() and existing.parent.path != existing.path:
            existing = existing.parent
        probe = existing / f".probe-{uuid.uuid4().hex}"
        probe.write(b"")
        probe.remove()
