"""What the system lets this process use: cores and memory."""

import contextlib
import functools
import os
import resource
from collections.abc import Iterator
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def own_cores() -> set[int]:
    with contextlib.suppress(AttributeError, OSError):  # macOS has no masks, nor has every sandbox
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def available_cores(cgroups: Path = CGROUPS) -> int:
    """The cores that this process may use, after its affinity mask and its CPU quota."""
    return max(1, int(min(len(own_cores()), cpu_quota(cgroups))))


def cpu_quota(cgroups: Path = CGROUPS, membership: Path = MEMBERSHIP) -> float:
    """How many cores' worth of time this process shares with others in its control group."""
    quotas = [float("inf")]
    for controller, names in (
        ("", ["cpu.max"]),
        ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    ):
        for folder in _groups(cgroups, membership, controller):
            with contextlib.suppress(OSError, ValueError):  # no such file, or no quota ("max")
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                quotas += [quota / period] * (quota > 0)
    return min(quotas)


def host_memory(cgroups: Path = CGROUPS, membership: Path = MEMBERSHIP) -> int:
    """The bytes that this process shares with others on its host."""
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for folder in _groups(cgroups, membership, controller):
            with contextlib.suppress(OSError, ValueError):  # no such file, or no limit ("max")
                sizes.append(int((folder / name).read_text()))
    return min(sizes)


def process_memory() -> float:
    """The bytes that `ulimit` allows this process alone."""
    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((cap for cap in caps if cap != resource.RLIM_INFINITY), default=float("inf"))


def _groups(cgroups: Path, membership: Path, controller: str) -> Iterator[Path]:
    """The process's own group and all above it, as a limit on any of them binds it."""
    own = Path(_paths(membership).get(controller, "").lstrip("/"))
    return (cgroups / controller / level for level in (own, *own.parents))


@functools.cache
def _paths(membership: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError):
        entries = (line.split(":", 2) for line in membership.read_text().splitlines())
        return {controller: path for _, some, path in entries for controller in some.split(",")}
    return {}
