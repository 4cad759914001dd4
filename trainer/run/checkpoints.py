"""Checkpoints: a run's state by id, so that it resumes on any layout. See docs/formats.md."""

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import asdict, replace
from typing import Any

from grabi.base.errors import GrabiError, Stopped
from grabi.base.notices import notify
from grabi.comm import Group
from grabi.config.algorithms import ALGORITHMS, ALS, IALS, Algorithm, Auto
from grabi.config.cuts import CUTS
from grabi.config.jobs import Train
from grabi.data.edges import SIDES
from grabi.serving.embedding import Embedding
from grabi.storage.files import Location
from grabi.storage.folder import FolderReader, FolderWriter
from grabi.storage.manifest import CHECKPOINT, MANIFEST
from grabi.storage.output import CHECKPOINTS, checkpoint_names, remove_checkpoint
from grabi.trainer.run.loop import Training


class Checkpoints:
    """Creating one finds the run's last checkpoint, and refuses one of another run. Collective."""

    def __init__(self, job: Train, out: Location, world: Group) -> None:
        self.job, self.folder, self.world = job, out / CHECKPOINTS, world
        #: Everything that decides the model. The layout does not.
        self.run = {
            key: value
            for key, value in job.as_keys().items()
            if key.split(".")[0]
            in ("algo", "seed", "patience", "k", "init", "min_hit", "keep_seen")
        }
        self._writing: Future | None = None
        self._saved_at = time.monotonic()
        #: Once it is set, the run saves and stops at the end of the epoch.
        self.asked_to_stop = threading.Event()

        with world.sharing_errors():
            finished = [name for name in self._names() if (self.folder / name / MANIFEST).exists()]
        name = world.from_rank0(max(finished, default=None))
        self.last: FolderReader | None = None
        with self._unless_damaged():
            self.last = FolderReader(self.folder / name, CHECKPOINT, world) if name else None
        self._compare()

    def same_layout(self) -> Train:
        """The job, with the planner's earlier choices, so that it resumes to the same bits."""
        job, layout = self.job, self.last and self.last.manifest["layout"]
        if (
            not layout
            or layout["ranks"] != self.world.size
            or job.layers not in ("auto", layout["layers"])
        ):
            return job
        if job.partition.name == "auto" and not job.data.shards:
            cut = CUTS[layout["partition"]](favourite=layout["favourite"])
            job = replace(job, partition=cut, layers=layout["layers"])
        same_cut = job.data.shards or job.partition.name == layout["partition"]
        return replace(job, whole=layout["whole"]) if same_cut and job.whole == "auto" else job

    def algorithm(self, facts: dict[str, Any]) -> Algorithm | None:
        """What `algo=auto` chose for the run that is being resumed."""
        if not self.last or self.job.algo.name != "auto":
            return None
        if recorded := dict(self.last.manifest.get("algo", {})):
            return ALGORITHMS[recorded.pop("name")](**recorded)
        # Checkpoints without that field are of a release that chose between two plain defaults.
        assert isinstance(self.job.algo, Auto)
        return self.job.algo.following(ALS() if facts["has_values"] else IALS())

    def confirm_data(self, digests: dict[str, int]) -> None:
        self.run |= digests
        self._compare(data=True)

    def resume(self, training: Training) -> None:
        assert self.last
        manifest = self.last.manifest
        with self._unless_damaged():
            sides = {side: Embedding.load(self.last, side, manifest[side]) for side in SIDES}
            training.restore(sides, manifest["state"])
            epoch = len(training.records)
            notify(self.world, f"Resuming after epoch {epoch}, from {self.last.location}.")

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Around training: it ends only once the last checkpoint has been written."""
        try:
            yield
        except BaseException as error:
            # No write may outlast the claim on the folder, but one that has lost a rank never ends.
            if self._writing and (type(error) is GrabiError or self.world.size == 1):
                self._writing.exception()
            raise
        if self._writing:  # if that one failed, there is a model to save now
            self._writing.exception()

    def after_epoch(self, training: Training, layout: dict[str, Any]) -> None:
        often, epoch = self.job.checkpoint, len(training.records)
        late = time.monotonic() - self._saved_at >= 60 * often.minutes
        failed = bool(self._writing and self._writing.done() and self._writing.exception())
        stop, late, failed = self.world.all_sum([self.asked_to_stop.is_set(), late, failed])
        if failed:
            self._wait()
        if training.finished or not (stop or late or (often.epochs and epoch % often.epochs == 0)):
            return

        self._wait()  # so that memory holds one copy at most
        sides, state = training.state()
        algo = training.solver.options
        contents = {
            "algo": {"name": algo.name, **asdict(algo)},
            "run": self.run,
            "layout": layout,
            "state": state,
        }
        self._writing, self._saved_at = Future(), time.monotonic()
        arguments = self._writing, self.world.twin(), f"epoch-{epoch:09}", sides, contents
        threading.Thread(
            target=self._write, args=arguments, name="grabi checkpoint", daemon=True
        ).start()
        if stop:
            self._wait()
            out = self.folder.parent
            raise Stopped(f"Stopped after epoch {epoch}. To resume, run it again with out={out}.")

    def _write(
        self,
        done: Future,
        world: Group,
        name: str,
        sides: dict[str, Embedding],
        contents: dict[str, Any],
    ) -> None:
        """Beside training, on a process group of its own. Older ones go once this one is whole."""
        try:
            with world.sharing_errors():
                if world.rank == 0:
                    remove_checkpoint(self.folder.parent, name)
            writer = FolderWriter(self.folder / name, world)
            for side, embedding in sides.items():
                embedding.save(writer, side)
            writer.finish(CHECKPOINT, contents | {side: sides[side].schema() for side in sides})
            with world.sharing_errors():
                for older in set(self._names()) - {name}:
                    remove_checkpoint(self.folder.parent, older)
            done.set_result(None)
        except Exception as error:
            done.set_exception(error)

    @contextlib.contextmanager
    def _unless_damaged(self) -> Iterator[None]:
        try:
            yield
        except GrabiError as error:
            if type(error) is not GrabiError:
                raise
            if not self.job.overwrite:
                raise GrabiError(f"{error} To start again, pass overwrite=true.") from None
            notify(self.world, f"Starting again. {error}", warning=True)
            self.last = None

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()

    def _names(self) -> list[str]:
        return checkpoint_names(self.folder.parent) if self.world.rank == 0 else []

    def _compare(self, data: bool = False) -> None:
        theirs = self.last.manifest["run"] if self.last else self.run
        keys = [key for key in self.run if key in theirs]  # a later release may have more options
        keys += [key for key in (*self.run, *theirs) if data and key.startswith("the ")]
        key = next((key for key in keys if self.run.get(key) != theirs.get(key)), None)
        if key and self.job.overwrite:
            self.last = None
        elif key:
            change = "have changed" if data else f"was {theirs.get(key)}, not {self.run.get(key)}"
            raise GrabiError(
                f"{self.folder.parent} holds an unfinished run, but {key} {change}. "
                "Restore that to resume, or pass overwrite=true to start again."
            )
