"""The collectives, and the count of the bytes that they send.

A group of one rank makes no call at all, so one process runs the same code as a cluster.
"""

import contextlib
import json
import os
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from grabi.base.errors import GrabiError
from grabi.comm.heartbeat import watched


@dataclass
class Meter:
    """What this rank has sent to other ranks, in all groups."""

    bytes: int = 0


@dataclass(eq=False)
class Group:
    """Ranks that make the same calls in the same order."""

    rank: int = 0
    size: int = 1
    meter: Meter = field(default_factory=Meter)
    handle: Any = None
    timeout: timedelta | None = None
    _splits: dict[int, tuple["Group", "Group"]] = field(default_factory=dict, repr=False)
    _twin: "Group | None" = field(default=None, repr=False)

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """Replace `tensor` with its sum over the ranks. All of them get the same bits.

        Each rank sums one piece and hands it round: as many bytes as gloo's ring sends, in two
        steps and half the time.
        """
        if self.size == 1:
            return tensor
        if self.size == 2:  # the same bytes in one step
            theirs = torch.empty_like(tensor)
            self._trade([tensor] * 2, [theirs] * 2)
            return tensor.add_(theirs)
        pieces = tensor.view(-1).tensor_split(self.size)
        mine = pieces[self.rank]
        arrived = mine.new_empty(self.size, len(mine))
        self._trade(pieces, arrived.unbind())
        for rank in range(self.size):
            if rank != self.rank:
                mine += arrived[rank]
        self._trade([mine] * self.size, pieces)
        return tensor

    def all_to_all(
        self, rows: Tensor, sends: Sequence[int], receives: Sequence[int], out: Tensor | None = None
    ) -> Tensor:
        """Send the next `sends[r]` rows to each rank r, and return `receives[r]` rows from each."""
        if self.size == 1:
            return rows if out is None else out.copy_(rows)
        if out is None:
            out = rows.new_empty((sum(receives), *rows.shape[1:]))
        leaving, arriving = rows.contiguous().split(list(sends)), out.split(list(receives))
        arriving[self.rank].copy_(leaving[self.rank])
        self._trade(leaving, arriving)
        return out

    def _trade(self, leaving: Sequence[Tensor], arriving: Sequence[Tensor]) -> None:
        """One tensor to and from each other rank. Empty ones cost nothing, not even a wait."""
        others = [(self.rank + step) % self.size for step in range(1, self.size)]
        receives = [(dist.irecv, arriving[rank], rank) for rank in reversed(others)]
        sends = [(dist.isend, leaving[rank], rank) for rank in others]
        transfers = [
            dist.P2POp(call, tensor, group=self.handle, group_peer=rank)
            for call, tensor, rank in receives + sends
            if tensor.numel()
        ]
        assert all(transfer.tensor.is_contiguous() for transfer in transfers), "gloo misreads views"
        self.meter.bytes += sum(tensor.nbytes for _, tensor, _ in sends)
        if leaving[0].is_cuda:
            # NCCL wants every rank in every call, even with nothing to say.
            self._trade_on_gpus(leaving, arriving)
        elif transfers:
            with watched():
                for request in dist.batch_isend_irecv(transfers):
                    request.wait()

    def _trade_on_gpus(self, leaving: Sequence[Tensor], arriving: Sequence[Tensor]) -> None:
        inputs, outputs = list(leaving), list(arriving)
        inputs[self.rank], outputs[self.rank] = (leaving[0].new_empty(0) for _ in range(2))
        with watched():
            dist.all_to_all(outputs, inputs, group=self.handle)

    def exchange_counts(self, sends: Sequence[int]) -> list[int]:
        """The `receives` that match every rank's `sends`."""
        ones = [1] * self.size
        return self.all_to_all(torch.tensor(sends, dtype=torch.int64), ones, ones).tolist()

    def all_to_all_array(
        self, rows: np.ndarray, sends: Sequence[int], receives: Sequence[int]
    ) -> np.ndarray:
        """`all_to_all` for NumPy. The rows travel as bytes, because gloo lacks several integer types."""
        if self.size == 1:
            return rows
        out = np.empty((sum(receives), *rows.shape[1:]), rows.dtype)
        width = rows.itemsize * int(np.prod(rows.shape[1:]))
        sent, received = ([width * count for count in counts] for counts in (sends, receives))
        self.all_to_all(
            _as_bytes(np.require(rows, requirements=("C", "W"))), sent, received, _as_bytes(out)
        )
        return out

    def broadcast(self, rows: np.ndarray, length: int, sender: int) -> np.ndarray:
        """`sender`'s `length` rows. The other ranks' rows give only the type and the width."""
        if self.size == 1:
            return rows
        sending = self.rank == sender
        out = (
            np.require(rows, requirements=("C", "W"))
            if sending
            else np.empty((length, *rows.shape[1:]), rows.dtype)
        )
        data = _as_bytes(out)
        leaving = [data if sending else data[:0]] * self.size
        self._trade(leaving, [data if rank == sender else data[:0] for rank in range(self.size)])
        return out

    def all_to_all_bytes(self, messages: Sequence[Any]) -> list[memoryview]:
        """Send one buffer of any length to each rank, and return the one from each."""
        sends = [len(message) for message in messages]
        receives = self.exchange_counts(sends)
        joined = np.frombuffer(bytearray().join(messages), np.uint8)
        parts = np.split(self.all_to_all_array(joined, sends, receives), np.cumsum(receives)[:-1])
        return [part.data for part in parts]

    def send_between(self, message: Any, sender: int, receiver: int) -> memoryview:
        """`sender`'s buffer on `receiver`, and an empty one elsewhere."""
        sending = self.rank == sender and message is not None
        messages = [message if sending and rank == receiver else b"" for rank in range(self.size)]
        return self.all_to_all_bytes(messages)[sender]

    def all_gather(self, value: Any) -> list[Any]:
        """Every rank's small JSON value, on every rank."""
        if self.size == 1:
            return [value]
        messages = self.all_to_all_bytes([json.dumps(value).encode()] * self.size)
        return [json.loads(bytes(message)) for message in messages]

    def from_rank0(self, value: Any) -> Any:
        """Rank 0's small JSON value."""
        return self.all_gather(value if self.rank == 0 else None)[0]

    def all_sum(self, values: Any) -> Any:
        """The sum over the ranks of a number or a small array."""
        mine = np.array(values)
        copies = np.stack(
            [mine.astype(np.float64 if mine.dtype.kind == "f" else np.int64)] * self.size
        )
        array = self.all_to_all_array(copies, [1] * self.size, [1] * self.size).sum(0)
        return array if array.ndim else array.item()

    def blocks(self, length: int, size: int) -> list[slice]:
        """`range(length)` in slices of `size`, then empty ones, so that all ranks loop alike."""
        starts = range(0, max(self.all_gather(length)), size)
        return [slice(min(start, length), min(start + size, length)) for start in starts]

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Around local work that may fail: if it does on any rank, all raise that one error."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except GrabiError as error:
            failure = str(error)
        failures = self.all_gather(failure)
        for rank, message in enumerate(failures):
            if message is not None:
                raise GrabiError(message if len(set(failures)) == 1 else f"Rank {rank}: {message}")

    def twin(self) -> "Group":
        """The same ranks with connections and a meter of their own, for a background thread."""
        if self.size == 1:
            return Group()
        if self._twin is None:
            with watched(), patient_threads():
                handle = dist.new_group(timeout=self.timeout, backend="gloo")
            self._twin = Group(self.rank, self.size, Meter(), handle, self.timeout)
        return self._twin

    def split(self, layers: int) -> tuple["Group", "Group"]:
        """The ranks that hold this rank's shard, one per layer, and the ranks of its layer.

        Rank p·L + l holds layer l of shard p. A shard's layers trade a number per edge, which
        is the heavier traffic, so they are neighbours and tend to share a host.
        """
        if layers not in self._splits:
            ranks = np.arange(self.size).reshape(-1, layers)
            self._splits[layers] = self._subgroup(ranks), self._subgroup(ranks.T)
        return self._splits[layers]

    def _subgroup(self, members: np.ndarray) -> "Group":
        size = members.shape[1]
        if size == self.size:
            return self
        if size == 1:
            return Group(meter=self.meter)
        with watched(), patient_threads():  # subgroups do not inherit the timeout
            handle, _ = dist.new_subgroups_by_enumeration(members.tolist(), self.timeout)
        return Group(dist.get_rank(handle), size, self.meter, handle, self.timeout)

    def spans_hosts(self) -> bool:
        """Whether ranks talk over a network. Containers may share a name, but not a namespace."""
        namespace = Path("/proc/self/ns/net")
        mine = f"{socket.gethostname()} {namespace.readlink() if namespace.is_symlink() else ''}"
        return len(set(self.all_gather(mine))) > 1

    def on_host(self) -> tuple[int, int]:
        """This rank's place among the ranks on its host, and their number."""
        hosts = self.all_gather(socket.gethostname())
        return hosts[: self.rank].count(hosts[self.rank]), hosts.count(hosts[self.rank])


@contextlib.contextmanager
def patient_threads() -> Iterator[None]:
    """Threads started meanwhile do not preempt others when they wake.

    gloo's I/O thread spins on a lock that the sender holds. If it takes the sender's core to do
    so, a message costs a whole time slice.
    """
    if not hasattr(os, "SCHED_BATCH") or os.sched_getscheduler(0) != os.SCHED_OTHER:
        yield
        return
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def _as_bytes(array: np.ndarray) -> Tensor:
    if not array.size:
        return torch.empty(0, dtype=torch.uint8)
    return torch.from_numpy(array.reshape(-1).view(np.uint8))
