"""Hosts as they come: their names, cores, memory, caches, CPUs and Pythons."""

import errno
import fcntl
import importlib.util
import os
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import filelock
import numba
import numpy as np
import pyarrow as pa
import pytest
import torch
import yaml
from numba.core import caching

import grabi
from grabi import GrabiError
from grabi.comm import distributed, interface
from grabi.launch import world as launching
from grabi.native import cache, limits
from support import dense, ratings, scores

ROOT = Path(__file__).parents[2]
EDGES = ratings()


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Gives one kernel afresh each time, as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "doubling.py"
    source.write_text("from grabi.native.jit import jit\n@jit\ndef double(x): return 2 * x\n")

    def load():
        spec = importlib.util.spec_from_file_location("doubling", source)
        monkeypatch.setitem(
            sys.modules, "doubling", module := importlib.util.module_from_spec(spec)
        )
        spec.loader.exec_module(module)
        return module.double

    return load


def was_cached(kernel):
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbc", lambda content: content[: len(content) // 2]),
        ("nbc", lambda content: content[:150] + bytes(200) + content[350:]),
    ],
    ids=["empty index", "cut code", "zeroed code"],
)
def test_a_damaged_cache_is_mended(tmp_path, new_kernel, ending, damage):
    assert not was_cached(new_kernel())
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert [was_cached(new_kernel()) for _ in range(2)] == [False, True]


def test_kernels_run_where_no_cache_can_be_made(tmp_path, new_kernel):
    (tmp_path / "cache").touch()  # this stops even root
    assert [was_cached(new_kernel()) for _ in range(2)] == [False, False]


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(
    ("owner", "step", "number"),
    [
        (caching.IndexDataCacheFile, "_save_data", errno.ENOSPC),
        (filelock.FileLock, "acquire", errno.EROFS),
        (filelock.FileLock, "acquire", errno.ENOLCK),
    ],
)
def test_a_cache_that_is_full_or_whose_lock_fails_is_passed_by(new_kernel, owner, step, number):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, step, failing(number))
        assert not was_cached(new_kernel())
    assert [was_cached(new_kernel()) for _ in range(2)] == [False, True]


@pytest.mark.parametrize("number", [errno.EACCES, errno.ENOLCK, errno.ENOSYS])
def test_a_mount_that_refuses_all_locks_keeps_kernels_without_a_wait(
    new_kernel, monkeypatch, number
):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    monkeypatch.setattr(filelock.FileLock, "acquire", lambda *_: pytest.fail("It waited."))
    assert [was_cached(new_kernel()) for _ in range(2)] == [False, True]


def test_a_suspended_compiler_holds_nobody_up(tmp_path, new_kernel, monkeypatch):
    monkeypatch.setattr(cache, "LOCK_TIMEOUT_SECONDS", 0.01)
    kept = (kernel := new_kernel())._cache
    with filelock.FileLock(f"{kept.cache_path}/{kept._impl.filename_base}.lock"):
        assert not was_cached(kernel)
    assert not [*tmp_path.rglob("*.nb?")]


def interface_of(monkeypatch, rank, store):
    """Two hosts on two networks. The master's own name is 127.0.1.1 to it, as on Debian."""
    own = f"10.0.0.{rank + 1}"
    routes = {"head": (own, "10.0.0.1") if rank else ("127.0.0.1", "127.0.1.1")}
    cards = {"lo": "127.0.0.1", "docker0": "172.17.0.1", f"eth{rank}": own}
    monkeypatch.setenv("MASTER_ADDR", "head")
    monkeypatch.setattr(interface, "_route", lambda host: routes.get(host, (own, host)))
    listed = {name: [SimpleNamespace(address=address)] for name, address in cards.items()}
    monkeypatch.setattr("psutil.net_if_addrs", lambda: listed)
    return interface.interface_to_master(store, rank, 2)


def test_a_rank_takes_the_interface_that_reaches_the_master(monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    store = distributed.dist.HashStore()
    assert [interface_of(monkeypatch, rank, store) for rank in (1, 0)] == ["eth1", "eth0"]
    with interface.using_interface("eth0"):
        assert os.environ["GLOO_SOCKET_IFNAME"] == "eth0"
    assert "GLOO_SOCKET_IFNAME" not in os.environ

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "ib0")
    assert interface_of(monkeypatch, 0, store) == "ib0"


@pytest.mark.parametrize("call", ["socket.getaddrinfo", "psutil.net_if_addrs"])
def test_gloo_chooses_where_a_sandbox_hides_the_interfaces(monkeypatch, call):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    assert interface.interface_to_master(distributed.dist.HashStore(), 0, 1).startswith("lo")
    monkeypatch.setattr(call, failing(errno.EPERM))
    assert interface.interface_to_master(distributed.dist.HashStore(), 0, 1) is None


@pytest.mark.parametrize("backend", ["nccl", "cuda:nccl", "gloo"])
def test_control_data_gets_gloo_beside_the_callers_own_group(monkeypatch, backend):
    callers = SimpleNamespace(
        is_initialized=lambda: True,
        get_backend=lambda: backend,
        get_rank=lambda: 0,
        get_world_size=lambda: 2,
        is_nccl_available=lambda: True,
        new_group=lambda ranks, timeout, backend: f"a group of {backend}",
    )
    monkeypatch.setattr(distributed, "dist", callers)
    monkeypatch.setattr(distributed, "_world", None)
    handle = distributed.join(1).transport.handle
    assert handle is None if backend == "gloo" else "gloo" in handle


def share_of_cores(world, masks, quota, per_host):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "own_cores", lambda: {*masks[world.rank]})
        patch.setattr(limits, "cpu_quota", lambda: quota)
        patch.setenv("LOCAL_WORLD_SIZE", str(per_host))
        patch.setenv("LOCAL_RANK", str(world.rank % per_host))
        return launching._share_of_cores(world)


@pytest.mark.slow
def test_each_rank_uses_the_cores_that_it_was_given(on_ranks):
    shared, pinned = [range(8)] * 2, [range(6), range(6, 8)]
    assert on_ranks(2, share_of_cores, shared, 99, 2) == [4, 4]
    assert on_ranks(2, share_of_cores, pinned, 99, 2) == [6, 2]
    assert on_ranks(2, share_of_cores, shared, 4, 2) == [2, 2]
    assert on_ranks(2, share_of_cores, shared, 99, 1) == [8, 8]  # cloned hosts with one name


CGROUPS = {
    "0::/job/step/task": {
        "job/cpu.max": "300000 100000",
        "job/step/cpu.max": "max 100000",
        "job/memory.max": "9000000",
        "job/step/memory.max": "5000000",
        "job/step/task/memory.max": "max",
        "other/memory.max": "1",
    },
    "4:cpu,cpuacct:/job/step\n3:memory:/job/step": {
        "cpu/job/cpu.cfs_quota_us": "300000",
        "cpu/job/cpu.cfs_period_us": "100000",
        "cpu/job/step/cpu.cfs_quota_us": "-1",
        "cpu/job/step/cpu.cfs_period_us": "100000",
        "memory/job/memory.limit_in_bytes": "5000000",
    },
}


@pytest.mark.parametrize("membership", CGROUPS, ids=["v2", "v1"])
def test_the_limits_of_a_nested_cgroup_bind(tmp_path, membership):
    for name, content in (CGROUPS[membership] | {"mine": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    where = tmp_path, tmp_path / "mine"
    assert (limits.cpu_quota(*where), limits.host_memory(*where)) == (3, 5_000_000)


def refusal(world, algo, vertices, cap, keys):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(GrabiError) as refused:
        patch.setattr(resource, "getrlimit", lambda _: (cap, cap))
        patch.setattr("grabi.trainer.run.pipeline.fit", None)  # it must not get so far
        grabi.fit(pa.table([np.arange(vertices)] * 2, ["user", "item"]), algo, **keys)
    return str(refused.value)


@pytest.mark.parametrize(
    ("ranks", "algo", "cap", "keys", "least_gb", "limit"),
    [
        (1, grabi.IALS(dim=2048), 10**9, {}, 2.4, "1.0 GB"),
        (1, grabi.SVD(dim=2048), 10**9, {}, 2.4, "1.0 GB"),
        (1, grabi.IALS(dim=5), resource.RLIM_INFINITY, {"memory_gb": 0.001}, 0.01, "1.0 MB"),
        pytest.param(2, grabi.SVD(dim=2048), 10**9, {}, 1.2, "1.0 GB", marks=pytest.mark.slow),
    ],
)
def test_a_job_that_cannot_fit_is_refused_with_its_size(
    on_ranks, ranks, algo, cap, keys, least_gb, limit
):
    job = algo, 150_000, cap, keys
    said = on_ranks(ranks, refusal, *job)[0] if ranks > 1 else refusal(None, *job)
    number, unit = re.search(rf"needs about (\S+) (.)B .* and has {limit}", said).groups()
    assert float(number) * {"M": 1e-3, "G": 1, "T": 1e3}[unit] >= least_gb


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_a_refused_allocation_is_a_clear_error(monkeypatch, allocate):
    monkeypatch.setattr("grabi.trainer.run.pipeline.fit", lambda *_: allocate(1 << 57))
    with pytest.raises(GrabiError, match=r"Out of memory\. Lower algo\.dim"):
        grabi.fit(EDGES)


def svd_on_unlike_cpus(world, edges):
    """Another CPU's LAPACK may give any eigenvector the other sign."""
    eigh = np.linalg.eigh

    def flipped(matrix, **options):
        values, vectors = eigh(matrix, **options)
        return values, vectors * (-1) ** (world.rank * np.arange(len(values)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.linalg, "eigh", flipped)
        model = grabi.fit(edges, grabi.SVD(dim=5))
    return scores(model), model.summary["relative_error"]


@pytest.mark.slow
def test_ranks_on_unlike_cpus_agree(on_ranks):
    found, reported = on_ranks(2, svd_on_unlike_cpus, EDGES)[0]
    matrix = dense(EDGES)[0]
    best = np.linalg.norm(np.linalg.svd(matrix)[1][5:]) / np.linalg.norm(matrix)
    true = np.linalg.norm(matrix - found) / np.linalg.norm(matrix)
    assert (true, reported) == pytest.approx((best, best), abs=1e-3)


@pytest.mark.parametrize("version", [(3, 10), (3, 14)])
def test_the_scripts_refuse_another_python_before_they_install(tmp_path, version):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.version_info = {version}")
    settings = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([tmp_path / "scripts/run"], env=settings, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("grabi needs Python 3.11 to 3.13")
    assert not (tmp_path / ".venv").exists()


def test_windows_is_refused_in_words():
    # An editable install finds the package by pathlib, which would not work as if on Windows.
    folder = str(Path(grabi.__file__).parents[1])
    program = "import os, pathlib, sys; os.name = 'nt'; sys.modules['fcntl'] = None; import grabi"
    line = [sys.executable, "-c", f"import sys; sys.path.insert(0, {folder!r}); {program}"]
    said = subprocess.run(line, capture_output=True, text=True).stderr
    assert said.endswith("On Windows, run it under WSL.\n")


FORK_AS_PYTHON_3_12 = """
import os, warnings
from grabi.launch import fork_server
def fork():
    warnings.warn("This process (pid=1) is multi-threaded, use of fork() ...", DeprecationWarning)
    os._exit(0)
os.fork = fork
fork_server.main("", 1, "os", [0])
"""


@pytest.mark.slow
def test_starting_ranks_gives_no_fork_warning():
    done = subprocess.run([sys.executable, "-c", FORK_AS_PYTHON_3_12], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_batch_scripts_are_right_by_their_manuals():
    blocks = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/clusters.md").read_text(), re.DOTALL)
    (slurm,) = (block for block in blocks if "#SBATCH" in block)
    assert slurm.startswith("#!/bin/bash\n#SBATCH")
    subprocess.run(["bash", "-n"], input=slurm, text=True, check=True)
    (job,) = (part["spec"] for part in yaml.safe_load_all(blocks[-1]) if part["kind"] == "Job")
    assert job["backoffLimit"] >= 3 * job["parallelism"]  # each failure ends every pod
