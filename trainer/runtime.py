"""What a rank computes with: its threads and its kernels."""

import contextlib
import functools
from collections.abc import Iterator

import threadpoolctl
import torch

from grabi.base.errors import GrabiError, require
from grabi.kernels.api import Backend
from grabi.kernels.backends import open_backend
from grabi.native import threads
from grabi.partition.comm import Group
from grabi.trainer.job import Job


@contextlib.contextmanager
def computing(job: Job, world: Group) -> Iterator[Backend]:
    """The job's kernels, with every library held to this rank's share of the cores."""
    _require_agreement(job, world)
    place, neighbours = world.on_host()
    share = max(1, threads.available_cores() // neighbours)
    count = share if isinstance(job.threads, str) else job.threads
    device = choose_device(job, world, place, neighbours)
    compiled = device.type == "cpu" and job.kernels != "torch" and job.dtype == "float32"
    before = torch.get_num_threads()
    torch.set_num_threads(1 if compiled else count)
    try:
        with threads.limit(count), _blas().limit(limits=1, user_api="blas"):
            yield open_backend("numba" if compiled else "torch", device, getattr(torch, job.dtype))
    finally:
        torch.set_num_threads(before)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def _require_agreement(job: Job, world: Group) -> None:
    """Ranks with different options would not fail: they would hang, or train nonsense."""
    own = {
        "threads",
        "memory_gb",
        "timeout",
        *(("data.path", "data.test_path") if job.data.local else ()),
    }
    mine = {key: value for key, value in job.as_keys().items() if key not in own}
    first = world.first(mine)
    differing = [key for key in mine if mine[key] != first.get(key)]
    with world.together():
        if differing:
            key = differing[0]
            raise GrabiError(f"{key}={mine[key]} here, but rank 0 has {key}={first.get(key)}.")


def choose_device(job: Job, world: Group, place: int, neighbours: int) -> torch.device:
    """A GPU of its own for every rank, or the CPU for all."""
    if job.device == "cpu" or job.kernels == "numba":
        return torch.device("cpu")
    gpus = torch.cuda.device_count()
    with world.together():
        require(
            job.device == "auto" or gpus >= neighbours,
            f"device=cuda needs a GPU for each of a host's {neighbours} ranks, and finds {gpus}.",
        )
    if not all(world.gather(gpus >= neighbours)):
        return torch.device("cpu")
    torch.cuda.set_device(place)  # NCCL uses the current device
    return torch.device("cuda", place)
