"""Collective operations on a group of ranks, and a count of the bytes that they send.

A *rank* is one process of a job. An operation is *collective* if all ranks of the group must call
it, in the same order; otherwise they hang.

A group of one rank never communicates. So a single process runs the same code as a cluster, and
needs no torch.
"""

from __future__ import annotations

import contextlib
import itertools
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

_SLOT_BYTES = 64


class Transport(Protocol):
    """The connections between a group's ranks. `distributed` implements it."""

    def exchange(self, outgoing: Sequence[Any], incoming: Sequence[Any]) -> None:
        """Send `outgoing[r]` to each other rank r, and receive `incoming[r]` from it, in place."""

    def twin(self) -> Transport:
        """Open a second set of connections between the same ranks."""

    def subgroup(self, members: list[list[int]]) -> tuple[int, Transport]:
        """Create a group per list of `members`. Return this rank's new rank and transport."""


@dataclass
class Meter:
    """A count of the bytes that this rank has sent to other ranks, shared with subgroups."""

    bytes: int = 0


@dataclass(eq=False)
class Group:
    """A group of ranks. Every method is collective: all ranks must call it, in the same order."""

    rank: int = 0
    size: int = 1
    meter: Meter = field(default_factory=Meter)
    transport: Transport | None = None
    _splits: dict[int, tuple[Group, Group]] = field(default_factory=dict, repr=False)
    _twin: Group | None = field(default=None, repr=False)

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """Sum `tensor` over the ranks, in place. All ranks get bit-identical results.

        This is a reduce-scatter followed by an all-gather. It sends as many bytes as gloo's ring
        does, but in two steps and half the time.
        """
        if self.size == 1:
            return tensor
        if self.size == 2:  # the same bytes in one step
            theirs = tensor.new_empty(tensor.shape)
            self._exchange([tensor] * 2, [theirs] * 2)
            return tensor.add_(theirs)
        pieces = tensor.view(-1).tensor_split(self.size)
        mine = pieces[self.rank]
        arrived = mine.new_empty(self.size, len(mine))
        self._exchange(pieces, arrived.unbind())
        for rank in range(self.size):
            if rank != self.rank:
                mine += arrived[rank]
        self._exchange([mine] * self.size, pieces)
        return tensor

    def all_to_all(
        self, rows: Tensor, sends: Sequence[int], receives: Sequence[int], out: Tensor | None = None
    ) -> Tensor:
        """Send the next `sends[r]` rows to each rank r, and return `receives[r]` rows from each."""
        if self.size == 1:
            return rows if out is None else out.copy_(rows)
        if out is None:
            out = rows.new_empty((sum(receives), *rows.shape[1:]))
        outgoing, incoming = rows.contiguous().split(list(sends)), out.split(list(receives))
        incoming[self.rank].copy_(outgoing[self.rank])
        self._exchange(outgoing, incoming)
        return out

    def exchange_counts(self, sends: Sequence[int]) -> list[int]:
        """Given the number of rows to send to each rank, return the number to receive from each."""
        ones = [1] * self.size
        return self.all_to_all_array(np.array(sends, np.int64), ones, ones).tolist()

    def all_to_all_array(
        self, rows: np.ndarray, sends: Sequence[int], receives: Sequence[int]
    ) -> np.ndarray:
        """Run `all_to_all` on a NumPy array. It is sent as bytes: gloo lacks some integer types."""
        if self.size == 1:
            return rows
        out = np.empty((sum(receives), *rows.shape[1:]), rows.dtype)
        outgoing = _byte_parts(np.require(rows, requirements=("C", "W")), sends)
        incoming = _byte_parts(out, receives)
        incoming[self.rank][:] = outgoing[self.rank]
        self._exchange(outgoing, incoming)
        return out

    def broadcast(self, rows: np.ndarray, length: int, sender: int) -> np.ndarray:
        """Return `sender`'s `rows`, which number `length`, on every rank.

        On the other ranks, `rows` gives only the dtype and the width.
        """
        if self.size == 1:
            return rows
        sending = self.rank == sender
        out = (
            np.require(rows, requirements=("C", "W"))
            if sending
            else np.empty((length, *rows.shape[1:]), rows.dtype)
        )
        data = _as_bytes(out)
        outgoing = [data if sending else data[:0]] * self.size
        self._exchange(
            outgoing, [data if rank == sender else data[:0] for rank in range(self.size)]
        )
        return out

    def all_to_all_bytes(self, messages: Sequence[Any]) -> list[memoryview]:
        """Send one buffer of any length to each rank, and return the one from each."""
        sends = [len(message) for message in messages]
        receives = self.exchange_counts(sends)
        joined = np.frombuffer(bytearray().join(messages), np.uint8)
        parts = _byte_parts(self.all_to_all_array(joined, sends, receives), receives)
        return [part.data for part in parts]

    def send_between(self, message: Any, sender: int, receiver: int) -> memoryview:
        """Send `message` from `sender` to `receiver`, which returns it. Others return no bytes."""
        sending = self.rank == sender and message is not None
        messages = [message if sending and rank == receiver else b"" for rank in range(self.size)]
        return self.all_to_all_bytes(messages)[sender]

    def all_gather(self, value: Any) -> list[Any]:
        """Return the list of all ranks' values, which must be small and JSON-serializable."""
        if self.size == 1:
            return [value]
        # Most values fit in a slot of fixed size, which spares an exchange of their lengths.
        text, ones = json.dumps(value).encode(), [1] * self.size
        slot = np.frombuffer((text if len(text) <= _SLOT_BYTES else b"").ljust(_SLOT_BYTES), "u1")
        messages: Any = self.all_to_all_array(np.stack([slot] * self.size), ones, ones)
        if any(bytes(message).isspace() for message in messages):
            messages = self.all_to_all_bytes([text] * self.size)
        return [json.loads(bytes(message)) for message in messages]

    def from_rank0(self, value: Any) -> Any:
        """Broadcast rank 0's value, which must be small and JSON-serializable."""
        return self.all_gather(value if self.rank == 0 else None)[0]

    def all_sum(self, values: Any) -> Any:
        """Return the sum over the ranks of a number or a small array."""
        if self.size == 1 and type(values) is int:
            return values
        mine = np.array(values)
        mine = mine.astype(np.float64 if mine.dtype.kind == "f" else np.int64)
        if self.size > 1:
            ones = [1] * self.size
            mine = self.all_to_all_array(np.stack([mine] * self.size), ones, ones).sum(0)
        return mine if mine.ndim else mine.item()

    def extremes(self, numbers: np.ndarray | Tensor) -> tuple | None:
        """Return the minimum and maximum of all ranks' numbers, or None if there are none."""
        mine = [numbers.min().item(), numbers.max().item()] if len(numbers) else []
        ends = [end for some in self.all_gather(mine) for end in some]
        return (min(ends), max(ends)) if ends else None

    def blocks(self, length: int, size: int) -> list[slice]:
        """Split `range(length)` into slices of `size`.

        Empty slices are appended until all ranks have equally many, so that a loop over them can
        make collective calls.
        """
        starts = range(0, max(self.all_gather(length)), size)
        return [slice(min(start, length), min(start + size, length)) for start in starts]

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Run a block of local work. If it raises GrabiError on any rank, raise it on all ranks."""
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
        """Return the same ranks with separate connections and meter, for a background thread."""
        if self.transport and self._twin is None:
            self._twin = Group(self.rank, self.size, Meter(), self.transport.twin())
        return self._twin or Group()

    def split(self, layers: int) -> tuple[Group, Group]:
        """Return two subgroups: the ranks that hold this rank's shard, and those of its layer.

        Rank p·L + l holds layer l of shard p. A shard's layers exchange a number per edge, which is
        the heavier traffic, so they get consecutive ranks and tend to share a host.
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

    def _exchange(self, outgoing: Sequence[Any], incoming: Sequence[Any]) -> None:
        assert self.transport
        self.meter.bytes += sum(part.nbytes for part in outgoing) - outgoing[self.rank].nbytes
        self.transport.exchange(outgoing, incoming)

    def spans_hosts(self) -> bool:
        """Return whether the ranks communicate over a network.

        The network namespace is compared too, because containers may share a host name.
        """
        mine = socket.gethostname()
        with contextlib.suppress(OSError):
            mine += f" {Path('/proc/self/ns/net').readlink()}"
        return len(set(self.all_gather(mine))) > 1

    def neighbours(self) -> list[int]:
        """Return the ranks on this rank's host, this one included.

        The launcher's LOCAL_RANK is compared too, because cloned hosts may share a name.
        """
        placed = {"LOCAL_RANK", "LOCAL_WORLD_SIZE"} <= os.environ.keys()
        first = self.rank - int(os.environ["LOCAL_RANK"]) if placed else None
        hosts = self.all_gather([socket.gethostname(), first])
        return [rank for rank, host in enumerate(hosts) if host == hosts[self.rank]]


ALONE = Group()


def _as_bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8) if array.size else np.empty(0, np.uint8)


def _byte_parts(table: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """Split a table into parts of so many rows, each viewed as bytes."""
    bounds = itertools.pairwise(itertools.accumulate(counts, initial=0))
    return [_as_bytes(table[start:stop]) for start, stop in bounds]
