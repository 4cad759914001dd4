"""The cluster that a plan is for: given, measured or assumed."""

import contextlib
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from grabi.comm import Group
from grabi.config.parts import Network
from grabi.kernels import rates
from grabi.kernels.api import Rates
from grabi.native import threads

# Ranks on one host are not measured, so that one command always picks one layout.
_ASSUMED_GBIT, _ASSUMED_LATENCY = 10.0, 2e-4


@dataclass(frozen=True)
class Machine:
    gbit: float  # what each rank can send, while all do
    latency: float  # seconds for an exchange of almost nothing
    threads: int
    memory: float  # bytes per rank
    half_wire: bool  # vectors travel in 16 bits
    rates: Rates
    idle_bytes: float = 450e6  # Python, torch and numba
    edge_bytes: int = 28  # the shard, and an adjacency per side

    @property
    def bytes_per_second(self) -> float:
        return self.gbit * 125e6

    @classmethod
    def assumed(cls, network: Network) -> "Machine":
        """This host's CPUs, on links as the keys describe them. Not collective."""
        latency = _ASSUMED_LATENCY if network.latency_ms is None else network.latency_ms / 1e3
        gbit, half_wire = network.gbit or _ASSUMED_GBIT, network.wire != "full"
        return cls(gbit, latency, threads.count(), host_memory(), half_wire, rates.CPU)

    @classmethod
    def of(cls, world: Group, ranks: int, network: Network, memory_gb: float | None) -> "Machine":
        """Unless `ranks` are the running ones, each is supposed to get a host like this."""
        machine = cls.assumed(network)
        if network.gbit is None and world.spans_hosts():
            gbit, latency = _measure(world)
            latency = latency if network.latency_ms is None else machine.latency
            machine = replace(machine, gbit=gbit, latency=latency)
        sharing = world.on_host()[1] if ranks == world.size else 1
        memory = memory_gb * 1e9 if memory_gb else machine.memory / sharing
        return replace(
            machine,
            threads=min(world.all_gather(machine.threads)),
            memory=min(world.all_gather(memory)),
        )

    def on_gpus(self, memory: float = float("inf")) -> "Machine":
        """The same ranks with a GPU each. The shard stays on the host; sorting needs buffers."""
        return replace(
            self, threads=1, memory=memory, rates=rates.GPU, idle_bytes=300e6, edge_bytes=16
        )


def host_memory() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # no such cgroup, or no limit ("max")
            memory = min(memory, int((Path("/sys/fs/cgroup") / name).read_text()))
    return memory


def _measure(world: Group) -> tuple[float, float]:
    """All ranks send to all, in growing amounts until that takes long enough to time."""

    def seconds(size: int) -> float:
        counts, start = [size] * world.size, time.perf_counter()
        world.all_to_all_array(np.zeros(size * world.size, np.uint8), counts, counts)
        return max(world.all_gather(time.perf_counter() - start))

    latency = float(np.median([seconds(1) for _ in range(7)]))
    total = 1 << 19
    while (taken := seconds(total // (world.size - 1))) < 0.05 and total < 1 << 24:
        total *= 4
    return total / 125e6 / max(taken - latency, taken / 2), latency
