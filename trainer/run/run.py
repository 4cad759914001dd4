"""What a training job holds from its start to its end: its ranks, its devices and its folder."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

from grabi.base.errors import GrabiError
from grabi.base.notices import notify
from grabi.base.sigterm import on_signal
from grabi.comm import Group
from grabi.config.jobs import Train
from grabi.launch.destination import output_of
from grabi.serving.titles import Titles
from grabi.storage.files import Location
from grabi.storage.output import Output
from grabi.storage.ownership import MODEL_RESULT
from grabi.trainer.run.costs import Stopwatch
from grabi.trainer.run.devices import Devices, computing


@dataclass(frozen=True)
class Run:
    world: Group
    devices: Devices
    #: None if nothing is to be written.
    output: Output | None
    titles: Titles
    clock: Stopwatch
    #: Once it is set, the run saves what it has and stops.
    asked_to_stop: threading.Event = field(default_factory=threading.Event)

    @property
    def location(self) -> Location | None:
        return self.output.location if self.output else None

    @contextlib.contextmanager
    def stopping_safely(self, *signals: int) -> Iterator[None]:
        """If there is somewhere to save, these signals wait until the work so far is safe."""
        with contextlib.ExitStack() as stack:
            for signal in signals if self.output else ():
                stack.enter_context(on_signal(self.asked_to_stop.set, signal))
            yield

    @contextlib.contextmanager
    def dispensable(self, what: str) -> Iterator[None]:
        """Turn an optional step's error into a warning, unless it may have hit only some ranks."""
        try:
            yield
        except Exception as error:
            if type(error) is not GrabiError and self.world.size > 1:
                raise
            cause = str(error) if isinstance(error, GrabiError) else repr(error)
            notify(self.world, f"{what} is missing, but the model is intact. {cause}", warning=True)


@contextlib.contextmanager
def open_run(job: Train, world: Group) -> Iterator[Run]:
    """Claim the job's folder, and check all that can be checked before any work."""
    output = output_of(job, MODEL_RESULT, world) if job.out else None
    with computing(job, world) as devices, output or contextlib.nullcontext():
        clock = Stopwatch("read", "partition", "train", "evaluate", "save")
        yield Run(world, devices, output, Titles(job, world, job.data), clock)
