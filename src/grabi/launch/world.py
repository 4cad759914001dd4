"""Which ranks a job runs on, and each rank's share of its host.

Heavy modules are imported late, because the parent of local ranks needs none of them.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from grabi.base.errors import GrabiError, OutOfMemory, require
from grabi.config.jobs import Train
from grabi.config.parts import Processes, Reading
from grabi.native import limits, threads

if TYPE_CHECKING:
    from grabi.comm import Group

MAX_LOCAL_RANKS = 256


def launched() -> bool:
    """Whether this process is already one rank of a job, as under torchrun."""
    dist = sys.modules.get("torch.distributed")
    arranged = {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys()
    return arranged or bool(dist and dist.is_initialized())


def ranks_to_start(job: Processes) -> int:
    """How many local ranks the job needs, or 0 if it runs in this process."""
    if launched():
        return 0
    ranks = job.ranks or 1
    if job.ranks is None and isinstance(job, Train) and job.data.shards:
        from grabi.storage.files import Location
        from grabi.storage.manifest import SHARDS, read_manifest

        layout = read_manifest(Location.of(job.data.shards), SHARDS)["layout"]
        ranks = layout["shards"] * (job.layers if isinstance(job.layers, int) else layout["layers"])
    require(
        ranks <= MAX_LOCAL_RANKS, f"ranks={ranks} is more than one host should start. Use torchrun."
    )
    return ranks if ranks > 1 else 0


def this_world(job: Processes, any_ranks: bool = False) -> "Group":
    """The ranks that this process is one of. With `any_ranks`, `job.ranks` is only a plan."""
    from grabi.comm import ALONE

    world = ALONE
    if launched():
        from grabi.comm.distributed import join

        world = join(job.timeout)
    require(
        any_ranks or job.ranks in (None, world.size),
        f"ranks={job.ranks}, but this job was launched with {world.size}. Leave ranks out.",
    )
    return world


@contextlib.contextmanager
def working(job: Processes, world: "Group") -> Iterator[None]:
    """Check that all ranks have one job, and hold every library to this rank's cores."""
    import pyarrow as pa

    _require_agreement(job, world)
    share = _share_of_cores(world)
    count = share if isinstance(job.threads, str) else job.threads
    arrow_limit = threads.library_limit("arrow", pa.cpu_count, pa.set_cpu_count, count)
    try:
        with threads.limit(count), arrow_limit, threads.one_blas_thread():
            yield
    except MemoryError:
        raise OutOfMemory("Out of memory. Lower algo.dim, or use more hosts.") from None


def _share_of_cores(world: "Group") -> int:
    """Ranks that are pinned to cores of their own keep them all."""
    mine, neighbours = limits.own_cores(), world.neighbours()
    masks = world.all_gather(sorted(mine))
    rivals = sum(not mine.isdisjoint(masks[rank]) for rank in neighbours)
    return max(1, int(min(len(mine) / rivals, limits.cpu_quota() / len(neighbours))))


def _require_agreement(job: Processes, world: "Group") -> None:
    """Ranks with different options would not fail: they would hang, or train nonsense."""
    own = {"threads", "memory_gb", "timeout"}
    if isinstance(job, Reading) and job.data.local:
        own |= {"data.path", "data.test_path"}
    mine = {key: value for key, value in job.as_keys().items() if key not in own}
    first = world.from_rank0(mine)
    differing = [key for key in mine if mine[key] != first.get(key)]
    with world.sharing_errors():
        if differing:
            key = differing[0]
            raise GrabiError(f"{key}={mine[key]} here, but rank 0 has {key}={first.get(key)}.")
