"""Every call to torch.distributed: how ranks meet, trade tensors, and part."""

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
from grabi.comm.heartbeat import PATIENCE_SECONDS, Heartbeat, named, watched, within
from grabi.comm.interface import talking_on, towards_master
from grabi.native.threads import patient_threads

_world: Group | None = None


@dataclass
class _ProcessGroup:
    """A `Transport`: gloo for the CPU's tensors, and NCCL for a GPU's."""

    handle: Any
    timeout: timedelta
    interface: str | None = None
    backend: str | None = None  # if the default group's will not do

    def trade(self, leaving: Sequence[Any], arriving: Sequence[Any]) -> None:
        """Over gloo, empty tensors cost nothing, not even a wait."""
        inputs, outputs = ([torch.as_tensor(part) for part in side] for side in (leaving, arriving))
        rank, size = dist.get_rank(self.handle), len(inputs)
        if inputs[0].is_cuda:  # NCCL wants every rank in every call, even with nothing to say
            inputs[rank], outputs[rank] = (inputs[0].new_empty(0) for _ in range(2))
            with watched():
                dist.all_to_all(outputs, inputs, group=self.handle)
            return
        others = [(rank + step) % size for step in range(1, size)]
        assert all(part.is_contiguous() for n in others for part in (inputs[n], outputs[n])), (
            "gloo misreads views"
        )
        with watched():  # the group's own methods cost a fraction of `dist.batch_isend_irecv`
            group: Any = self.handle or dist.group.WORLD
            requests = [group.recv([outputs[n]], n, 0) for n in others[::-1] if outputs[n].numel()]
            requests += [group.send([inputs[n]], n, 0) for n in others if inputs[n].numel()]
            for request in requests:
                request.wait()

    def twin(self) -> Transport:
        with watched(), patient_threads(), talking_on(self.interface):
            return replace(self, handle=dist.new_group(timeout=self.timeout, backend="gloo"))

    def subgroup(self, members: list[list[int]]) -> tuple[int, Transport]:
        with watched(), patient_threads(), talking_on(self.interface):
            handle, _ = dist.new_subgroups_by_enumeration(members, self.timeout, self.backend)
        return dist.get_rank(handle), replace(self, handle=handle)


def join(timeout: float, meeting: tuple[str, int, int] | None = None) -> Group:
    """All ranks of the job. They meet as torchrun arranged, or at (file, rank, size).

    The process group is made once, because making it again breaks a sweep under torchrun.
    """
    global _world
    if _world is None:
        transport = _ProcessGroup(None, timedelta(seconds=timeout))
        with watched():
            if not dist.is_initialized():
                transport.interface = _connect(timeout, meeting)
            elif "gloo" not in dist.get_backend():  # the caller's group may not carry control data
                transport.backend = _backend()
                transport.handle = dist.new_group(None, transport.timeout, transport.backend)
        _world = Group(dist.get_rank(), dist.get_world_size(), transport=transport)
    return _world


def _connect(timeout: float, meeting: tuple[str, int, int] | None) -> str | None:
    """Returns the interface that it chose, if any."""
    limit, interface = timedelta(seconds=timeout), None
    if meeting:
        path, rank, size = meeting
        store: Any = dist.FileStore(path, -1)
    else:
        store, rank, size = next(dist.rendezvous("env://", timeout=limit))
        store = dist.PrefixStore(_fresh_prefix(store, rank, size, timeout), store)
        interface = towards_master(store, rank, size)
    heartbeat = Heartbeat(store.clone(), rank, size, timeout)
    with patient_threads(), talking_on(interface):
        dist.init_process_group(_backend(), None, limit, size, rank, store)
    Heartbeat.current = heartbeat
    atexit.register(_leave, heartbeat)
    return interface


def _backend() -> str:
    """Control data stays on gloo. NCCL connects only if a GPU tensor is ever sent."""
    gpus = torch.cuda.is_available() and dist.is_nccl_available()
    return "cpu:gloo,cuda:nccl" if gpus else "gloo"


def _fresh_prefix(store: Any, rank: int, size: int, timeout: float) -> str:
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
            raise LostRank(f"{named(absent)} did not join the job within timeout={timeout:g}.")
        for other in absent:
            if store.check([f"hello {other}"]):
                store.set(f"answer {store.get(f'hello {other}').decode()}", mine)
        time.sleep(0.02)
    return mine


def _leave(heartbeat: Heartbeat) -> None:
    heartbeat.stop()
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def speaking_for_host() -> Iterator[bool]:
    """True on the first rank of each host to get here. The others wait until it is done.

    torchrun kills all ranks when one exits, so that one must not leave before the last word.
    """
    attempt = (os.environ.get(name, "") for name in ("GROUP_RANK", "TORCHELASTIC_RESTART_COUNT"))
    key, patience = f"last word {' '.join(attempt)}", timedelta(seconds=PATIENCE_SECONDS)

    def queue() -> tuple[Any, bool]:
        joined = Heartbeat.current
        store = joined.store if joined else next(dist.rendezvous("env://", timeout=patience))[0]
        return store, store.add(key, 1) == 1

    without_a_store = None, os.environ.get("LOCAL_RANK", "0") == "0"
    store, first = within(PATIENCE_SECONDS, queue) or without_a_store
    yield first
    if store is not None:
        said = f"{key} said"
        within(
            PATIENCE_SECONDS, lambda: store.set(said, "") if first else store.wait([said], patience)
        )
