"""Which rank is to blame when a collective fails. It works through the launcher's store."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

from grabi.base.errors import LostRank, RankFailed

T = TypeVar("T")

BEAT_SECONDS = 0.5
PATIENCE_SECONDS = 5.0


class Heartbeat:
    """Each rank keeps saying that it lives, and whether it is waiting for another."""

    #: The job's, once its ranks have met.
    current: ClassVar["Heartbeat | None"] = None

    def __init__(self, store: Any, rank: int, size: int, timeout: float) -> None:
        self.store, self.rank, self.size, self.timeout = store, rank, size, timeout
        self.waiting = False
        self._beat(0)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, name="grabi beat", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(BEAT_SECONDS)

    def verdict(self) -> str:
        """The first rank to reach a verdict speaks for all, as the others may leave before long."""
        return within(2 * PATIENCE_SECONDS, self._agree) or (
            f"Rank {self.rank} cannot reach rank 0: its host has died, or a link is cut."
        )

    def _agree(self) -> str:
        if self.store.check(["verdict"]):
            return self.store.get("verdict").decode()
        before = self._listen()
        time.sleep(5 * BEAT_SECONDS)
        after = self._listen()
        silent = [rank for rank, beat in after.items() if beat == before[rank]]
        busy = [rank for rank, beat in after.items() if beat.endswith(b"False")]
        if silent:
            verdict = f"{named(silent)} died, froze or lost its link."
        elif busy:
            verdict = (
                f"{named(busy)} stalled, and kept the others waiting past timeout={self.timeout:g}."
            )
        else:
            verdict = f"Rank {self.rank} lost its link to another rank, though all are alive."
        return self.store.compare_set("verdict", "", verdict).decode()

    def _listen(self) -> dict[int, bytes]:
        others = [rank for rank in range(self.size) if rank != self.rank]
        return dict(
            zip(others, self.store.multi_get([f"beat {rank}" for rank in others]), strict=True)
        )

    def _beat(self, number: int) -> None:
        self.store.set(f"beat {self.rank}", f"{number} {self.waiting}")

    def _keep_beating(self) -> None:
        with contextlib.suppress(RuntimeError):  # the store has gone
            for number in itertools.count(1):
                if self._stopped.wait(BEAT_SECONDS):
                    return
                self._beat(number)


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Around a wait for other ranks. If it fails, find out which is to blame."""
    heartbeat = Heartbeat.current
    heard = heartbeat if threading.current_thread() is threading.main_thread() else None
    if heard:
        heard.waiting = True
    try:
        yield
    except RuntimeError as error:
        if "NCCL" in str(error) or "CUDA" in str(error):  # these name their own cause
            raise RankFailed(f"An exchange between GPUs failed: {error}".strip()) from error
        if heartbeat:
            raise LostRank(heartbeat.verdict()) from error
        raise LostRank(f"Cannot reach the other ranks: {str(error).splitlines()[0]}") from error
    if heard:
        heard.waiting = False


def within(seconds: float, ask: Callable[[], T]) -> T | None:
    """None if the store fails or does not answer in time. Over a cut link it would hang."""
    answers: list[T] = []

    def run() -> None:
        with contextlib.suppress(RuntimeError, ValueError):
            answers.append(ask())

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    return answers[0] if answers else None


def named(ranks: list[int]) -> str:
    return f"Rank {ranks[0]}" + (f" (like {len(ranks) - 1} more)" if len(ranks) > 1 else "")
