"""What the system lets this process use: cores and memory."""

import contextlib
import functools
import os
import resource
from collections.abc import Iterator
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def own_cores() -> set[int]:
    with contextlib.suppress(AttributeError, OSError):  # macOS and some sandboxes have no masks
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def available_cores(cgroups: Path = CGROUPS) -> int:
    """Return how many cores this process may use, given its affinity mask and its CPU quota."""
    return max(1, int(min(len(own_cores()), cpu_quota(cgroups))))


def cpu_quota(cgroups: Path = CGROUPS, membership: Path = MEMBERSHIP) -> float:
    """Return the CPU quota of this process's control group, in cores, or infinity."""
    quotas = [float("inf")]
    for controller, names in (
        ("", ["cpu.max"]),
        ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    ):
        for folder in _groups(cgroups, membership, controller):
            with contextlib.suppress(OSError, ValueError):  # no such file, or no quota ("max")
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


def host_memory(cgroups: Path = CGROUPS, membership: Path = MEMBERSHIP) -> int:
    """Return the host's memory in bytes, or the control group's limit if that is lower."""
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for folder in _groups(cgroups, membership, controller):
            with contextlib.suppress(OSError, ValueError):  # no such file, or no limit ("max")
                sizes.append(int((folder / name).read_text()))
    return min(sizes)


def process_memory() -> float:
    """Return this process's `ulimit` on memory in bytes, or infinity."""
    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((cap for cap in caps if cap != resource.RLIM_INFINITY), default=float("inf"))


def _groups(cgroups: Path, membership: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and its ancestors. All limits apply."""
    own = Path(_paths(membership).get(controller, "").lstrip("/"))
    return (cgroups / controller / level for level in (own, *own.parents))


@functools.cache
def _paths(membership: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError):
        entries = (line.split(":", 2) for line in membership.read_text().splitlines())
        return {controller: path for _, some, path in entries for controller in some.split(",")}
    return {}
