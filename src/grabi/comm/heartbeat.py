"""Find out which rank caused a collective to fail, from heartbeats in the launcher's store."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

from grabi.base.errors import LostRank, RankFailed

T = TypeVar("T")

BEAT_SECONDS = 0.5
STORE_TIMEOUT_SECONDS = 5.0


class Heartbeat:
    """A thread that periodically records that this rank is alive, and whether it is waiting."""

    #: This process's heartbeat, once it has joined a job.
    current: ClassVar["Heartbeat | None"] = None

    def __init__(self, store: Any, rank: int, size: int, timeout: float) -> None:
        self.store, self.rank, self.size, self.timeout = store, rank, size, timeout
        self.waiting = False
        self._beat(0)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, name="grabi beat", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(BEAT_SECONDS)

    def diagnose(self) -> str:
        """Return a message that names the failed rank.

        The first diagnosis is stored and all ranks report it, because ranks that exit after the
        failure would look dead too.
        """
        return call_with_timeout(2 * STORE_TIMEOUT_SECONDS, self._agree_on_diagnosis) or (
            f"Rank {self.rank} cannot reach rank 0: its host has died, or a link is cut."
        )

    def _agree_on_diagnosis(self) -> str:
        if self.store.check(["verdict"]):
            return self.store.get("verdict").decode()
        before = self._read_beats()
        time.sleep(5 * BEAT_SECONDS)
        after = self._read_beats()
        silent = [rank for rank, beat in after.items() if beat == before[rank]]
        busy = [rank for rank, beat in after.items() if beat.endswith(b"False")]
        if silent:
            diagnosis = f"{describe_ranks(silent)} died, froze or lost its link."
        elif busy:
            diagnosis = (
                f"{describe_ranks(busy)} stalled, and kept the others waiting "
                f"past timeout={self.timeout:g}."
            )
        else:
            diagnosis = f"Rank {self.rank} lost its link to another rank, though all are alive."
        return self.store.compare_set("verdict", "", diagnosis).decode()

    def _read_beats(self) -> dict[int, bytes]:
        others = [rank for rank in range(self.size) if rank != self.rank]
        return dict(
            zip(others, self.store.multi_get([f"beat {rank}" for rank in others]), strict=True)
        )

    def _beat(self, number: int) -> None:
        self.store.set(f"beat {self.rank}", f"{number} {self.waiting}")

    def _run(self) -> None:
        with contextlib.suppress(RuntimeError):  # the store has shut down
            for number in itertools.count(1):
                if self._stopped.wait(BEAT_SECONDS):
                    return
                self._beat(number)


@contextlib.contextmanager
def diagnosing_failures() -> Iterator[None]:
    """Wrap a wait for other ranks, and turn its failure into an error that names the cause."""
    heartbeat = Heartbeat.current
    tracked = heartbeat if threading.current_thread() is threading.main_thread() else None
    if tracked:
        tracked.waiting = True
    try:
        yield
    except RuntimeError as error:
        if "NCCL" in str(error) or "CUDA" in str(error):  # these name their own cause
            raise RankFailed(f"An exchange between GPUs failed: {error}".strip()) from error
        if heartbeat:
            raise LostRank(heartbeat.diagnose()) from error
        raise LostRank(f"Cannot reach the other ranks: {str(error).splitlines()[0]}") from error
    if tracked:
        tracked.waiting = False


def call_with_timeout(seconds: float, function: Callable[[], T]) -> T | None:
    """Return `function()`, or None if it fails or takes longer than `seconds`.

    This is for calls to the store, which hang when the network is down.
    """
    results: list[T] = []

    def run() -> None:
        with contextlib.suppress(RuntimeError, ValueError):
            results.append(function())

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    return results[0] if results else None


def describe_ranks(ranks: list[int]) -> str:
    return f"Rank {ranks[0]}" + (f" (like {len(ranks) - 1} more)" if len(ranks) > 1 else "")
