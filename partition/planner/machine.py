"""The cluster that a plan is for: given, measured or assumed."""

import time
from dataclasses import dataclass, replace

import numpy as np

from grabi.comm import Group
from grabi.config.parts import Network
from grabi.kernels import rates
from grabi.kernels.api import Rates
from grabi.native import threads
from grabi.native.limits import host_memory, process_memory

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
    is_gpu: bool = False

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
        memory = rank_memory(world, memory_gb, alone=ranks != world.size)
        return replace(
            machine,
            threads=min(world.all_gather(machine.threads)),
            memory=memory,
        )

    def on_gpus(self, memory: float = float("inf")) -> "Machine":
        """The same ranks with a GPU each."""
        return replace(
            self, threads=1, memory=memory, rates=rates.GPU, idle_bytes=300e6, is_gpu=True
        )


def rank_memory(world: Group, memory_gb: float | None, alone: bool = False) -> float:
    """Collective. The bytes that every rank can count on, if need be `alone` on its host."""
    share = host_memory() / (1 if alone else len(world.neighbours()))
    return min(world.all_gather(memory_gb * 1e9 if memory_gb else min(share, process_memory())))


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
