"""The collectives, and the count of the bytes that they send.

A group of one rank makes no call at all, so one process runs the same code as a cluster,
and needs no torch.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from grabi.base.errors import GrabiError

if TYPE_CHECKING:
    from torch import Tensor


class Transport(Protocol):
    """The connections between a group's ranks. `distributed` makes them."""

    def trade(self, leaving: Sequence[Any], arriving: Sequence[Any]) -> None:
        """Send one tensor or array to each other rank, and fill one from each."""

    def twin(self) -> Transport:
        """New connections between the same ranks."""

    def subgroup(self, members: list[list[int]]) -> tuple[int, Transport]:
        """This rank's place in its own list of `members`, and that list's connections."""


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
    transport: Transport | None = None
    _splits: dict[int, tuple[Group, Group]] = field(default_factory=dict, repr=False)
    _twin: Group | None = field(default=None, repr=False)

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """Replace `tensor` with its sum over the ranks. All of them get the same bits.

        Each rank sums one piece and hands it round: as many bytes as gloo's ring sends, in two
        steps and half the time.
        """
        if self.size == 1:
            return tensor
        if self.size == 2:  # the same bytes in one step
            theirs = tensor.new_empty(tensor.shape)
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

    def exchange_counts(self, sends: Sequence[int]) -> list[int]:
        """The `receives` that match every rank's `sends`."""
        ones = [1] * self.size
        return self.all_to_all_array(np.array(sends, np.int64), ones, ones).tolist()

    def all_to_all_array(
        self, rows: np.ndarray, sends: Sequence[int], receives: Sequence[int]
    ) -> np.ndarray:
        """`all_to_all` for NumPy. Rows travel as bytes, as gloo lacks several integer types."""
        if self.size == 1:
            return rows
        out = np.empty((sum(receives), *rows.shape[1:]), rows.dtype)
        leaving, arriving = (
            [_as_bytes(part) for part in np.split(table, np.cumsum(counts)[:-1])]
            for table, counts in (
                (np.require(rows, requirements=("C", "W")), sends),
                (out, receives),
            )
        )
        arriving[self.rank][:] = leaving[self.rank]
        self._trade(leaving, arriving)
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
        if self.size == 1 and type(values) is int:
            return values
        mine = np.array(values)
        mine = mine.astype(np.float64 if mine.dtype.kind == "f" else np.int64)
        if self.size > 1:
            ones = [1] * self.size
            mine = self.all_to_all_array(np.stack([mine] * self.size), ones, ones).sum(0)
        return mine if mine.ndim else mine.item()

    def extremes(self, numbers: np.ndarray | Tensor) -> tuple | None:
        """The least and the greatest of all ranks' numbers, if there are any."""
        mine = [numbers.min().item(), numbers.max().item()] if len(numbers) else []
        ends = [end for some in self.all_gather(mine) for end in some]
        return (min(ends), max(ends)) if ends else None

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

    def twin(self) -> Group:
        """The same ranks with connections and a meter of their own, for a background thread."""
        if self.transport and self._twin is None:
            self._twin = Group(self.rank, self.size, Meter(), self.transport.twin())
        return self._twin or Group()

    def split(self, layers: int) -> tuple[Group, Group]:
        """The ranks that hold this rank's shard, one per layer, and the ranks of its layer.

        Rank p·L + l holds layer l of shard p. A shard's layers trade a number per edge, which
        is the heavier traffic, so they are neighbours and tend to share a host.
        """
        if layers not in self._splits:
            ranks = np.arange(self.size).reshape(-1, layers)
            self._splits[layers] = self._subgroup(ranks), self._subgroup(ranks.T)
        return self._splits[layers]

    def _subgroup(self, members: np.ndarray) -> Group:
        size = members.shape[1]
        if size == self.size:
            return self
        if size == 1:
            return Group(meter=self.meter)
        assert self.transport
        rank, transport = self.transport.subgroup(members.tolist())
        return Group(rank, size, self.meter, transport)

    def _trade(self, leaving: Sequence[Any], arriving: Sequence[Any]) -> None:
        assert self.transport
        self.meter.bytes += sum(part.nbytes for part in leaving) - leaving[self.rank].nbytes
        self.transport.trade(leaving, arriving)

    def spans_hosts(self) -> bool:
        """Whether ranks talk over a network. Containers may share a name, but not a namespace."""
        mine = socket.gethostname()
        with contextlib.suppress(OSError):
            mine += f" {Path('/proc/self/ns/net').readlink()}"
        return len(set(self.all_gather(mine))) > 1

    def neighbours(self) -> list[int]:
        """The ranks on this rank's host. Cloned hosts share a name, so a launcher's word counts."""
        placed = {"LOCAL_RANK", "LOCAL_WORLD_SIZE"} <= os.environ.keys()
        first = self.rank - int(os.environ["LOCAL_RANK"]) if placed else None
        hosts = self.all_gather([socket.gethostname(), first])
        return [rank for rank, host in enumerate(hosts) if host == hosts[self.rank]]


ALONE = Group()


def _as_bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8) if array.size else np.empty(0, np.uint8)
