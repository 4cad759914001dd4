"""Checkpoints: a run's state by id, so that it resumes on any layout. See docs/formats.md."""

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from grabi.base.errors import GrabiError, Stopped
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.algorithms import ALS, IALS, Algorithm
from grabi.config.facts import Facts
from grabi.config.jobs import Train
from grabi.data.edges import SIDES
from grabi.models.embedding import Embedding
from grabi.storage.files import Location
from grabi.storage.folder import FolderReader, FolderWriter
from grabi.storage.manifest import CHECKPOINT, MANIFEST
from grabi.storage.output import CHECKPOINTS, checkpoint_names, remove_checkpoint
from grabi.trainer.run.layout import with_layout
from grabi.trainer.run.loop import Training
from grabi.trainer.run.run import Run

_DECIDING = (
    "algo",
    "ranker",
    "links",
    "refit",
    "seed",
    "patience",
    "k",
    "init",
    "min_hit",
    "keep_seen",
)


def identity_of(job: Train) -> dict[str, Any]:
    """The keys that a run must share with its checkpoint. The layout's are not among them."""
    return {key: value for key, value in job.as_keys().items() if key.split(".")[0] in _DECIDING}


@dataclass(frozen=True)
class Checkpoint:
    """The last whole checkpoint of an unfinished run. All ranks must call each method."""

    folder: FolderReader
    out: Location

    @classmethod
    def find(cls, job: Train, run: Run) -> "Checkpoint | None":
        """Find the checkpoint to resume. One that another job wrote is refused."""
        if not (out := run.location):
            return None
        with run.world.sharing_errors():
            names = checkpoint_names(out) if run.world.rank == 0 else []
            whole = [name for name in names if (out / CHECKPOINTS / name / MANIFEST).exists()]
        found = None
        if name := run.world.from_rank0(max(whole, default=None)):
            with _unless_damaged(job, run.world):
                found = cls(FolderReader(out / CHECKPOINTS / name, CHECKPOINT, run.world), out)
        return found and found._if_alike(job, identity_of(job), required=False)

    @property
    def tested(self) -> dict[str, Any] | None:
        """The summary of the tested training, if this is a checkpoint of the refit after it."""
        return self.folder.manifest.get("tested")

    def resumed(self, job: Train) -> Train:
        """The job as it was run, so that it resumes to the same bits."""
        manifest = self.folder.manifest
        if manifest["version"] < 3 and not job.data.shards:  # which averaged all repeats
            job = job.replace(data=job.data.with_defaults(duplicates="mean"))
        return with_layout(job, manifest["layout"], self.folder.world.size)

    def for_data(self, job: Train, digests: dict[str, int]) -> "Checkpoint | None":
        """Itself, if it was trained on data with these digests."""
        theirs = {key: None for key in self.folder.manifest["run"] if key.startswith("the ")}
        if self.folder.manifest["version"] < 3:  # it hashed features in another way
            digests = digests | {
                key: digest
                for key, digest in self.folder.manifest["run"].items()
                if key in digests and key.endswith("features")
            }
        return self._if_alike(job, theirs | digests, required=True)

    def algorithms(self, job: Train, facts: Facts) -> tuple[Algorithm, ...]:
        """The algorithms that it was training, which `auto` might not choose again."""
        records = [self.folder.manifest.get(name) for name in ("algo", "ranker")]
        plain = ALS() if facts.has_values else IALS()  # all that `auto` took in version 1
        return tuple(map(Algorithm.from_record, filter(None, records))) or (
            job.algo.following(plain),
        )

    def _if_alike(self, job: Train, ours: dict[str, Any], required: bool) -> "Checkpoint | None":
        """Return it, if it matches `ours`. Keys that it lacks are ignored unless `required`."""
        theirs = self.folder.manifest["run"]
        changed = [k for k in ours if (required or k in theirs) and ours[k] != theirs.get(k)]
        if not changed or job.overwrite:
            return None if changed else self
        key = changed[0]
        change = "have changed" if required else f"was {theirs[key]}, not {ours[key]}"
        raise GrabiError(
            f"{self.out} holds an unfinished run, but {key} {change}. "
            "Restore that to resume, or pass overwrite=true to start again."
        )


@contextlib.contextmanager
def _unless_damaged(job: Train, world: Group) -> Iterator[None]:
    """Around the reading of a checkpoint. With `overwrite`, a damaged one is passed over."""
    try:
        yield
    except GrabiError as error:
        if type(error) is not GrabiError:
            raise
        if not job.overwrite:
            raise GrabiError(f"{error} To start again, pass overwrite=true.") from None
        notify(world, f"Starting again. {error}", warning=True)


class Checkpointer:
    """Resumes one training from the `last` checkpoint, and writes new ones beside it.

    `about` goes into each manifest. Unless the training `ends_the_job`, even its last epoch is
    worth saving. All ranks must call each method.
    """

    def __init__(
        self,
        job: Train,
        run: Run,
        about: dict[str, Any],
        last: Checkpoint | None,
        ends_the_job: bool,
    ) -> None:
        assert run.location
        self.job, self.run, self.about, self.last = job, run, about, last
        self.out, self.world = run.location, run.world
        self.ends_the_job, self._epochs_before = (
            ends_the_job,
            len(about.get("tested", {}).get("epochs", [])),
        )
        self._writing: Future | None = None
        self._saved_at = time.monotonic()

    def resume(self, training: Training) -> None:
        if not self.last:
            return
        folder, manifest = self.last.folder, self.last.folder.manifest
        with _unless_damaged(self.job, self.world):
            sides = {side: Embedding.load(folder, side, manifest[side]) for side in SIDES}
            training.restore(sides, manifest["state"])
            epoch = len(training.records)
            notify(self.world, f"Resuming after epoch {epoch}, from {folder.location}.")

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Around training: it ends only once the last checkpoint has been written."""
        try:
            yield
        except BaseException as error:
            # Finish the write before releasing the folder, unless a lost rank could make it hang.
            if self._writing and (type(error) is GrabiError or self.world.size == 1):
                self._writing.exception()
            raise
        if self._writing:  # a failed write does not matter to a finished run
            self._writing.exception()

    def after_epoch(self, training: Training) -> None:
        """Start to write a checkpoint if one is due, and stop the run if it was asked to."""
        often, epoch = self.job.checkpoint, len(training.records)
        late = time.monotonic() - self._saved_at >= 60 * often.minutes
        failed = bool(self._writing and self._writing.done() and self._writing.exception())
        stop, late, failed = self.world.all_sum([self.run.asked_to_stop.is_set(), late, failed])
        if failed:
            self._wait()
        due = stop or late or (often.epochs and epoch % often.epochs == 0)
        if not due or (training.finished and self.ends_the_job):
            return

        self._wait()  # so that memory holds one copy at most
        sides, state = training.state()
        contents = self.about | {"state": state}
        self._writing, self._saved_at = Future(), time.monotonic()
        arguments = (
            self._writing,
            self.world.twin(),
            f"epoch-{self._epochs_before + epoch:09}",
            sides,
            contents,
        )
        threading.Thread(
            target=self._write, args=arguments, name="grabi checkpoint", daemon=True
        ).start()
        if stop:
            self._wait()
            raise Stopped(
                f"Stopped after epoch {epoch}. To resume, run it again with out={self.out}."
            )

    def _write(
        self,
        done: Future,
        world: Group,
        name: str,
        sides: dict[str, Embedding],
        contents: dict[str, Any],
    ) -> None:
        """Write one, on a thread and a process group of its own. Older ones go once it is whole."""
        try:
            with world.sharing_errors():
                if world.rank == 0:
                    remove_checkpoint(self.out, name)
            writer = FolderWriter(self.out / CHECKPOINTS / name, world)
            for side, embedding in sides.items():
                embedding.save(writer, side)
            writer.finish(CHECKPOINT, contents | {side: sides[side].schema() for side in sides})
            with world.sharing_errors():
                for older in {*checkpoint_names(self.out)} - {name} if world.rank == 0 else ():
                    remove_checkpoint(self.out, older)
            done.set_result(None)
        except Exception as error:
            done.set_exception(error)

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()
