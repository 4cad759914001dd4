"""Which rank is to blame when a collective fails. It works through the launcher's store."""

import contextlib
import itertools
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

from grabi.partition.errors import LostRank

T = TypeVar("T")

BEAT_SECONDS = 0.5
PATIENCE_SECONDS = 5.0


class RollCall:
    """Each rank keeps saying that it lives, and whether it is waiting for another."""

    def __init__(self, store: Any, rank: int, size: int) -> None:
        self.store, self.rank, self.size = store, rank, size
        self.waiting = False
        self._beat(0)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, name="grabi beat", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(BEAT_SECONDS)

    def verdict(self, timeout: float) -> str:
        """The first rank to reach a verdict speaks for all, as the others may leave before long."""
        return within(2 * PATIENCE_SECONDS, lambda: self._agree(timeout)) or (
            f"Rank {self.rank} cannot reach rank 0: its host has died, or a link is cut."
        )

    def _agree(self, timeout: float) -> str:
        if self.store.check(["verdict"]):
            return self.store.get("verdict").decode()
        before = self._listen()
        time.sleep(5 * BEAT_SECONDS)
        after = self._listen()
        silent = [rank for rank, beat in after.items() if beat == before[rank]]
        busy = [rank for rank, beat in after.items() if beat.endswith(b"False")]
        if silent:
            verdict = f"{_named(silent)} died, froze or lost its link."
        elif busy:
            verdict = (
                f"{_named(busy)} stalled, and kept the others waiting past timeout={timeout:g}."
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


def fresh_prefix(store: Any, rank: int, size: int, timeout: float) -> str:
    """A name that all ranks agree on, and that no earlier attempt at the job has used.

    torchrun keeps its store across restarts, with the addresses of the dead ranks in it.
    """
    mine, deadline = uuid.uuid4().hex, time.monotonic() + timeout
    if rank:
        store.set(f"hello {rank}", mine)
        prefix = store.get(f"answer {mine}").decode()
        store.set(f"{prefix} heard {rank}", "")
        return prefix
    absent = list(range(1, size))
    while absent := [other for other in absent if not store.check([f"{mine} heard {other}"])]:
        if time.monotonic() > deadline:
            raise LostRank(f"{_named(absent)} did not join the job within timeout={timeout:g}.")
        for other in absent:
            if store.check([f"hello {other}"]):
                store.set(f"answer {store.get(f'hello {other}').decode()}", mine)
        time.sleep(0.02)
    return mine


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


def _named(ranks: list[int]) -> str:
    return f"Rank {ranks[0]}" + (f" (like {len(ranks) - 1} more)" if len(ranks) > 1 else "")
