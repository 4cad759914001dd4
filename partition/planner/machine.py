"""The hardware that a plan is for. Each figure is configured, measured or assumed."""

import time
from dataclasses import dataclass, replace

import numpy as np

from grabi.comm import Group
from grabi.config.parts import Network
from grabi.kernels import rates
from grabi.kernels.api import Rates
from grabi.native import threads
from grabi.native.limits import host_memory, process_memory

# Ranks on one host are not timed, so that the same command always picks the same layout.
_ASSUMED_GBIT, _ASSUMED_LATENCY = 10.0, 2e-4


@dataclass(frozen=True)
class Machine:
    gbit: float  # Gbit/s that each rank can send while all ranks are sending
    latency: float  # seconds for an exchange of almost nothing
    threads: int
    memory: float  # bytes per rank
    half_wire: bool  # vectors travel in 16 bits
    rates: Rates
    idle_bytes: float = 450e6  # memory taken by Python, torch and numba
    is_gpu: bool = False

    @property
    def bytes_per_second(self) -> float:
        return self.gbit * 125e6

    @classmethod
    def assumed(cls, network: Network) -> "Machine":
        """Describe this host's CPUs and the configured network, without communicating."""
        latency = _ASSUMED_LATENCY if network.latency_ms is None else network.latency_ms / 1e3
        gbit, half_wire = network.gbit or _ASSUMED_GBIT, network.wire != "full"
        return cls(gbit, latency, threads.count(), host_memory(), half_wire, rates.CPU)

    @classmethod
    def of(cls, world: Group, ranks: int, network: Network, memory_gb: float | None) -> "Machine":
        """Describe the job's hosts, timing the network if need be. All ranks must call it.

        If `ranks` differs from the number that are running, each planned rank is assumed to get a
        host like this one to itself.
        """
        machine = cls.assumed(network)
        if network.gbit is None and world.spans_hosts():
            gbit, latency = _measure_network(world)
            latency = latency if network.latency_ms is None else machine.latency
            machine = replace(machine, gbit=gbit, latency=latency)
        memory = rank_memory(world, memory_gb, alone=ranks != world.size)
        return replace(
            machine,
            threads=min(world.all_gather(machine.threads)),
            memory=memory,
        )

    def on_gpus(self, memory: float = float("inf")) -> "Machine":
        """Return the same machine with one GPU per rank."""
        return replace(
            self, threads=1, memory=memory, rates=rates.GPU, idle_bytes=300e6, is_gpu=True
        )


def rank_memory(world: Group, memory_gb: float | None, alone: bool = False) -> float:
    """Return the bytes of memory that every rank can use. All ranks must call it.

    The ranks on a host share its memory equally, unless `alone` assumes a host for each rank.
    """
    share = host_memory() / (1 if alone else len(world.neighbours()))
    return min(world.all_gather(memory_gb * 1e9 if memory_gb else min(share, process_memory())))


def _measure_network(world: Group) -> tuple[float, float]:
    """Return (Gbit/s, latency), from all-to-all exchanges that grow until they can be timed."""

    def seconds(size: int) -> float:
        counts, start = [size] * world.size, time.perf_counter()
        world.all_to_all_array(np.zeros(size * world.size, np.uint8), counts, counts)
        return max(world.all_gather(time.perf_counter() - start))

    latency = float(np.median([seconds(1) for _ in range(7)]))
    total = 1 << 19
    while (taken := seconds(total // (world.size - 1))) < 0.05 and total < 1 << 24:
        total *= 4
    return total / 125e6 / max(taken - latency, taken / 2), latency
