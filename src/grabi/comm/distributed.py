"""Every call to torch.distributed: rendezvous, tensor exchange and shutdown."""

import atexit
import contextlib
import os
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from grabi.base.errors import LostRank
from grabi.comm.group import Group, Transport
from grabi.comm.heartbeat import (
    STORE_TIMEOUT_SECONDS,
    Heartbeat,
    call_with_timeout,
    describe_ranks,
    diagnosing_failures,
)
from grabi.comm.interface import interface_to_master, using_interface
from grabi.native.threads import batch_scheduling

_world: Group | None = None


@dataclass
class _ProcessGroup:
    """A `Transport` that uses gloo for CPU tensors and NCCL for GPU tensors."""

    handle: Any
    timeout: timedelta
    interface: str | None = None
    backend: str | None = None  # set if the default group's backend has no gloo

    def exchange(self, outgoing: Sequence[Any], incoming: Sequence[Any]) -> None:
        """Exchange one tensor with each other rank. gloo skips empty ones without waiting."""
        inputs, outputs = (
            [torch.as_tensor(part) for part in side] for side in (outgoing, incoming)
        )
        rank, size = dist.get_rank(self.handle), len(inputs)
        if inputs[0].is_cuda:  # NCCL needs every rank in every call, even with no data
            inputs[rank], outputs[rank] = (inputs[0].new_empty(0) for _ in range(2))
            with diagnosing_failures():
                dist.all_to_all(outputs, inputs, group=self.handle)
            return
        others = [(rank + step) % size for step in range(1, size)]
        assert all(part.is_contiguous() for n in others for part in (inputs[n], outputs[n])), (
            "gloo misreads views"
        )
        with diagnosing_failures():  # faster than `dist.batch_isend_irecv`
            group: Any = self.handle or dist.group.WORLD
            requests = [group.recv([outputs[n]], n, 0) for n in others[::-1] if outputs[n].numel()]
            requests += [group.send([inputs[n]], n, 0) for n in others if inputs[n].numel()]
            for request in requests:
                request.wait()

    def twin(self) -> Transport:
        with diagnosing_failures(), batch_scheduling(), using_interface(self.interface):
            return replace(self, handle=dist.new_group(timeout=self.timeout, backend="gloo"))

    def subgroup(self, members: list[list[int]]) -> tuple[int, Transport]:
        with diagnosing_failures(), batch_scheduling(), using_interface(self.interface):
            handle, _ = dist.new_subgroups_by_enumeration(members, self.timeout, self.backend)
        return dist.get_rank(handle), replace(self, handle=handle)


def join(timeout: float, rendezvous: tuple[str, int, int] | None = None) -> Group:
    """Connect to the other ranks, and return the group of all ranks.

    `rendezvous` is (file store's path, rank, size). Without it, torchrun's environment variables
    are used. The process group is created once, because creating it again breaks a sweep under
    torchrun.
    """
    global _world
    if _world is None:
        transport = _ProcessGroup(None, timedelta(seconds=timeout))
        with diagnosing_failures():
            if not dist.is_initialized():
                transport.interface = _connect(timeout, rendezvous)
            elif "gloo" not in dist.get_backend():  # control data needs gloo
                transport.backend = _backend()
                transport.handle = dist.new_group(None, transport.timeout, transport.backend)
        _world = Group(dist.get_rank(), dist.get_world_size(), transport=transport)
    return _world


def _connect(timeout: float, rendezvous: tuple[str, int, int] | None) -> str | None:
    """Create the default process group. Return the network interface chosen for it, if any."""
    limit, interface = timedelta(seconds=timeout), None
    if rendezvous:
        path, rank, size = rendezvous
        store: Any = dist.FileStore(path, -1)
    else:
        store, rank, size = next(dist.rendezvous("env://", timeout=limit))
        store = dist.PrefixStore(_agree_on_prefix(store, rank, size, timeout), store)
        interface = interface_to_master(store, rank, size)
    heartbeat = Heartbeat(store.clone(), rank, size, timeout)
    with batch_scheduling(), using_interface(interface):
        dist.init_process_group(_backend(), None, limit, size, rank, store)
    Heartbeat.current = heartbeat
    atexit.register(_shut_down, heartbeat)
    return interface


def _backend() -> str:
    """Return the backend string: gloo, plus NCCL if there are GPUs. NCCL connects on first use."""
    gpus = torch.cuda.is_available() and dist.is_nccl_available()
    return "cpu:gloo,cuda:nccl" if gpus else "gloo"


def _agree_on_prefix(store: Any, rank: int, size: int, timeout: float) -> str:
    """Agree with all ranks on a store key prefix that no earlier attempt at the job has used.

    torchrun keeps its store across restarts, with the addresses of the dead ranks in it.
    """
    token, deadline = uuid.uuid4().hex, time.monotonic() + timeout
    if rank:
        store.set(f"hello {rank}", token)
        prefix = store.get(f"answer {token}").decode()
        store.set(f"{prefix} heard {rank}", "")
        return prefix
    absent = list(range(1, size))
    while absent := [other for other in absent if not store.check([f"{token} heard {other}"])]:
        if time.monotonic() > deadline:
            raise LostRank(
                f"{describe_ranks(absent)} did not join the job within timeout={timeout:g}."
            )
        for other in absent:
            if store.check([f"hello {other}"]):
                store.set(f"answer {store.get(f'hello {other}').decode()}", token)
        time.sleep(0.02)
    return token


def _shut_down(heartbeat: Heartbeat) -> None:
    heartbeat.stop()
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def speaking_for_host() -> Iterator[bool]:
    """Elect one rank per host to print the final message, and yield True on that rank.

    The first rank to arrive is elected. The others wait until it has left the block, because
    torchrun kills all ranks as soon as one exits.
    """
    attempt = (os.environ.get(name, "") for name in ("GROUP_RANK", "TORCHELASTIC_RESTART_COUNT"))
    key, limit = f"last word {' '.join(attempt)}", timedelta(seconds=STORE_TIMEOUT_SECONDS)

    def elect() -> tuple[Any, bool]:
        heartbeat = Heartbeat.current
        store = heartbeat.store if heartbeat else next(dist.rendezvous("env://", timeout=limit))[0]
        return store, store.add(key, 1) == 1

    without_a_store = None, os.environ.get("LOCAL_RANK", "0") == "0"
    store, first = call_with_timeout(STORE_TIMEOUT_SECONDS, elect) or without_a_store
    yield first
    if store is not None:
        done_key = f"{key} said"
        call_with_timeout(
            STORE_TIMEOUT_SECONDS,
            lambda: store.set(done_key, "") if first else store.wait([done_key], limit),
        )
