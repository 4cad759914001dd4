"""What a rank computes with: its threads and its device."""

import contextlib
import functools
from collections.abc import Iterator

import threadpoolctl
import torch

from grabi.base.errors import GrabiError
from grabi.comm import Group
from grabi.config.jobs import Job
from grabi.native import threads
from grabi.trainer.run.devices import Devices


@contextlib.contextmanager
def computing(job: Job, world: Group) -> Iterator[Devices]:
    """The job's devices, with every library held to this rank's share of the cores."""
    _require_agreement(job, world)
    share = max(1, threads.available_cores() // world.on_host()[1])
    count = share if isinstance(job.threads, str) else job.threads
    devices, before = Devices(job, world), torch.get_num_threads()
    torch.set_num_threads(count if job.kernels == "torch" or job.dtype == "float64" else 1)
    try:
        with threads.limit(count), _blas().limit(limits=1, user_api="blas"):
            yield devices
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
    first = world.from_rank0(mine)
    differing = [key for key in mine if mine[key] != first.get(key)]
    with world.sharing_errors():
        if differing:
            key = differing[0]
            raise GrabiError(f"{key}={mine[key]} here, but rank 0 has {key}={first.get(key)}.")
