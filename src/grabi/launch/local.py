"""Local ranks, started without torchrun."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, Self

from grabi.base.errors import GrabiError, LostRank, RankFailed, Stopped
from grabi.base.sigterm import INTERRUPT, on_signal

_GRACE_SECONDS = 5  # how long to wait for the other ranks to report the same error


class LocalRanks:
    """A pool of ranks on this host, all of which run each function passed to `run`."""

    def __init__(self, ranks: int, timeout: float = 600, preload: str = "grabi") -> None:
        """Start the ranks. The module `preload` is imported once, before they are forked."""
        self.ranks, self._stopping = ranks, False
        self._scratch = tempfile.TemporaryDirectory(prefix="grabi-")
        self._pipes, theirs = zip(*(multiprocessing.Pipe() for _ in range(ranks)), strict=True)
        descriptors = [pipe.fileno() for pipe in theirs]
        # A file store and the loopback interface keep a local job off the network.
        loopback = "lo" if sys.platform == "linux" else "lo0"
        settings = {
            "GLOO_SOCKET_IFNAME": loopback,
            "NCCL_SOCKET_IFNAME": loopback,
            "NCCL_IB_DISABLE": "1",
            "PYTHONPATH": os.pathsep.join(sys.path),
        }
        arguments = [f"{self._scratch.name}/store", timeout, preload, *descriptors]
        self._fork_server = subprocess.Popen(
            [sys.executable, "-P", "-m", "grabi.launch.fork_server", *map(str, arguments)],
            stdin=subprocess.PIPE,
            pass_fds=descriptors,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, **settings},
        )
        for pipe in theirs:
            pipe.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def alive(self) -> bool:
        return self._fork_server.poll() is None

    def run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run `function(world, *arguments)` on every rank, and return the results in rank order.

        If any rank fails, raise the root cause rather than the other ranks' LostRank errors.
        """
        for pipe in self._pipes:
            with contextlib.suppress(OSError):  # a dead rank is reported below
                pipe.send((Path.cwd(), function, arguments))
        with on_signal(self._stop):
            try:
                return self._collect()
            except KeyboardInterrupt:
                self._fork_server.send_signal(INTERRUPT)
                wait(self._pipes)  # ranks exit at once, unless they are saving a model
                raise

    def _stop(self) -> None:
        self._stopping = True
        self._fork_server.terminate()

    def _collect(self) -> list[Any]:
        replies: dict[int, Any] = {}
        deadline = None
        while waiting := [pipe for rank, pipe in enumerate(self._pipes) if rank not in replies]:
            ready = wait(waiting, deadline and max(0, deadline - time.monotonic()))
            if not ready:
                break
            for rank in map(self._pipes.index, ready):
                replies[rank] = self._reply(rank)
                if isinstance(replies[rank], Exception):
                    grace = _GRACE_SECONDS if type(replies[rank]) in (GrabiError, Stopped) else 0
                    deadline = deadline or time.monotonic() + grace

        failures = [reply for reply in replies.values() if isinstance(reply, Exception)]
        if not failures:
            return [replies[rank] for rank in range(self.ranks)]
        if len(failures) < self.ranks or any(type(f) is not GrabiError for f in failures):
            self.close()  # the ranks may be waiting in different collectives
        raise min(failures, key=lambda failure: type(failure) is LostRank)

    def close(self) -> None:
        assert self._fork_server.stdin
        self._fork_server.stdin.close()
        self._fork_server.wait()
        for pipe in self._pipes:
            pipe.close()
        self._scratch.cleanup()

    def _reply(self, rank: int) -> Any:
        try:
            return self._pipes[rank].recv()
        except (EOFError, OSError):
            if self._stopping:
                return Stopped("Stopped outside training, where there is nothing new to save.")
            return RankFailed(
                f"Rank {rank} died. The system may have killed it for lack of memory."
            )
