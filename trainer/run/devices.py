"""Whether a training job fits in memory, and gains from a GPU. All ranks decide alike."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from grabi.base.errors import GrabiError, RankFailed, require
from grabi.base.notices import notify
from grabi.base.text import size
from grabi.comm import Group
from grabi.config.facts import Facts
from grabi.config.jobs import Train
from grabi.data.slabs import SLAB_EDGES
from grabi.kernels.api import Backend
from grabi.launch.devices import (
    CPU,
    backend_on,
    cuda_obstacle,
    demanded_gpu,
    free_bytes,
    has_triton,
    own_gpu,
)
from grabi.launch.world import working
from grabi.native import threads
from grabi.partition.planner.cost import Cost, rough_price
from grabi.partition.planner.machine import Machine, rank_memory
from grabi.trainer.algorithms.workloads import workload_of

Result = TypeVar("Result")

#: Whether `device=auto` may take a GPU. It waits until the Triton kernels have been run on one.
AUTO_TAKES_GPUS = False
#: Starting CUDA and loading the kernels, and then copying an edge to the device and sorting it.
_START_SECONDS, _UPLOAD_SECONDS = 2.0, 5e-9
_SURELY_NEEDED = 0.75  # of the estimated memory


@dataclass(frozen=True)
class Devices:
    """A training job's choice of a device. `demanded` is the GPU that its keys require."""

    job: Train
    world: Group
    demanded: torch.device | None

    def for_job(self, job: Train) -> "Devices":
        return replace(self, job=job)

    def on(self, device: torch.device) -> Backend:
        return backend_on(device, self.job.kernels, self.job.dtype)

    def for_training(self, facts: Facts) -> Backend:
        """Choose the back end.

        `auto` takes GPUs only for a job that fits on them and ends sooner there.
        """
        if self.demanded:
            needed, free = self._price(facts, on_gpus=True).memory, self._free(self.demanded)
            if needed > free:
                raise self._too_large(facts, free, GrabiError)
            return self.on(self.demanded)
        self._require_host_memory(facts)
        wanted = self.job.device == "auto" and self.job.kernels == "auto"
        if not wanted or not self.world.all_sum(torch.cuda.device_count()):
            return self.on(CPU)
        gpu, obstacle = self._profitable_gpu(facts)
        if gpu is None:
            notify(self.world, f"Training on the CPU, because {obstacle}.")
        return self.on(gpu or CPU)

    def within_memory(
        self, train: Callable[[Backend], Result], kernels: Backend, facts: Facts
    ) -> Result:
        """Call `train(kernels)`.

        If a GPU that `auto` chose runs out of memory, the CPU takes over.
        """
        with contextlib.suppress(torch.OutOfMemoryError):
            return train(kernels)
        gc.collect()  # the failed run's tables
        if self.demanded or self.world.size > 1:  # the other ranks have gone on without this one
            raise self._too_large(facts, free_bytes(kernels.device), RankFailed)
        notify(self.world, "Training on the CPU, because the GPU ran out of memory.", warning=True)
        return train(self.on(CPU))

    def _require_host_memory(self, facts: Facts) -> None:
        """Refuse a job that is well past the limit. An estimate can err, so a near miss may try."""
        limit = rank_memory(self.world, self.job.memory_gb)
        needed = self._price(facts, on_gpus=False).memory
        require(
            needed * _SURELY_NEEDED <= limit,
            f"The job needs about {size(needed)} of memory per process, and has {size(limit)}. "
            "Lower algo.dim, or use more hosts. memory_gb overrules the limit.",
        )

    def _too_large(self, facts: Facts, free: int, kind: type[GrabiError]) -> GrabiError:
        """The error for a job that a GPU with `free` bytes cannot hold. It is local."""
        needed = self._price(facts, on_gpus=True).memory
        counts = (self.world.size << doublings for doublings in range(1, 11))
        enough = next((n for n in counts if self._price(facts, True, n).memory <= free), None)
        remedy = f"Use {enough} ranks with a GPU each" if enough else "Lower algo.dim"
        return kind(
            f"The job does not fit on the GPU: it needs about {size(needed)} there, and "
            f"{size(free)} is free. {remedy}, or pass device=cpu."
        )

    def _profitable_gpu(self, facts: Facts) -> tuple[torch.device | None, str]:
        """This rank's GPU, or the reason to do without. Cheap tests come before starting CUDA."""
        world = self.world
        if obstacle := cuda_obstacle(world):
            return None, obstacle
        if not AUTO_TAKES_GPUS:
            return None, "the GPU kernels have yet to be run on a GPU. device=cuda tries them"
        if self.job.dtype != "float32" or not all(world.all_gather(has_triton())):
            return None, "the fast GPU kernels need float32 and Triton"
        on_cpus, on_gpus = (self._price(facts, on_gpus) for on_gpus in (False, True))
        epochs = self.job.algo.for_data(facts).epochs
        outlay = _START_SECONDS + _UPLOAD_SECONDS * facts.edges / world.size
        if not all(world.all_gather(epochs * (on_cpus.seconds - on_gpus.seconds) > outlay)):
            return None, "the job is too small to gain from a GPU"
        gpu, obstacle = own_gpu(world)
        if gpu and on_gpus.memory > (free := self._free(gpu)):
            return None, f"it needs about {size(on_gpus.memory)} on a GPU with {size(free)} free"
        return gpu, obstacle

    def _price(self, facts: Facts, on_gpus: bool, ranks: int | None = None) -> Cost:
        job, machine = self.job, Machine.assumed(self.job.network)
        work = workload_of(job.algorithms(facts), facts.users, facts.items)
        # A large log may store 1-byte values. Assume so, to avoid refusing a job that would fit.
        may_be_narrow = facts.edges > SLAB_EDGES and self.world.size == 1 and not on_gpus
        work = work.for_values(facts.has_values * (1 if may_be_narrow else 4))
        machine = machine.on_gpus() if on_gpus else machine
        return rough_price(work, facts, ranks or self.world.size, machine, job.itemsize)

    def _free(self, gpu: torch.device) -> int:
        return min(self.world.all_gather(free_bytes(gpu)))


@contextlib.contextmanager
def computing(job: Train, world: Group) -> Iterator[Devices]:
    """`working`, with torch held to this rank's cores as well."""
    setting = "torch", torch.get_num_threads, torch.set_num_threads
    with threads.library_limit(*setting, 1, per_thread=True), working(job, world):
        devices = Devices(job, world, demanded_gpu(job, world))
        # Beside compiled kernels, torch's idle threads would spin on their cores.
        in_torch = job.kernels == "torch" or job.dtype == "float64"
        torch.set_num_threads(threads.count() if in_torch else 1)
        try:
            yield devices
        except RuntimeError as error:  # torch has no class of its own for this
            if "can't allocate memory" in str(error):
                raise MemoryError from None
            raise
