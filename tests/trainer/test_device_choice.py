"""Which device a job gets, and what it says when it gets none. CUDA is mocked."""

import sys
from types import SimpleNamespace

import pytest
import torch

import grabi
from grabi import GrabiError
from grabi.base.errors import RankFailed
from grabi.comm import Group
from grabi.comm.heartbeat import diagnosing_failures
from grabi.config.facts import Facts
from grabi.config.jobs import Train
from grabi.config.keys import job_of
from grabi.kernels.reference import backend as reference
from grabi.launch import devices as gpu_devices
from grabi.trainer.run import devices
from grabi.trainer.run.devices import Devices
from support import ratings

SMALL = {
    "users": 6_000,
    "items": 4_000,
    "edges": 1_000_000,
    "has_values": True,
    "values": "ratings",
}
LARGE = {
    "users": 480_000,
    "items": 18_000,
    "edges": 100_000_000,
    "has_values": True,
    "values": "ratings",
}


def pretend(patch, gpus=("a",), free=80e9, available=True):
    """Make torch see GPUs with these ids. A back end is then only a name and a device."""
    for name, answer in {
        "device_count": lambda: len(gpus),
        "is_available": lambda: available,
        "get_device_properties": lambda index: SimpleNamespace(uuid=gpus[index]),
        "mem_get_info": lambda gpu: (free, free),
        "memory_reserved": lambda gpu: 0,
        "memory_allocated": lambda gpu: 0,
        "set_device": lambda gpu: None,
    }.items():
        patch.setattr(torch.cuda, name, answer)
    patch.setattr(devices, "AUTO_TAKES_GPUS", True)
    for module in (devices, gpu_devices):
        patch.setattr(module, "has_triton", lambda: True)
    patch.setattr(
        gpu_devices,
        "open_backend",
        lambda name, device, _: SimpleNamespace(name=name, device=device),
    )


def devices_for(keys, world):
    job = job_of(Train, keys)
    return Devices(job, world, gpu_devices.demanded_gpu(job, world))


def chosen(facts, world=None, **keys):
    kernels = devices_for({"algo.dim": 64, **keys}, world or Group()).for_training(Facts(**facts))
    return kernels.name, str(kernels.device)


@pytest.fixture(autouse=True)
def notices(caplog):
    caplog.set_level("INFO", "grabi")


def test_auto_takes_a_gpu_for_a_job_that_gains(monkeypatch, caplog):
    pretend(monkeypatch)
    assert chosen(LARGE) == ("triton", "cuda:0") and not caplog.text


@pytest.mark.parametrize(
    ("facts", "host", "keys", "reason"),
    [
        (SMALL, {}, {}, "too small to gain"),
        (LARGE, {"free": 1e9}, {}, "on a GPU with 1.0 GB free"),
        (LARGE, {"available": False}, {}, "driver may be too old"),
        (LARGE, {}, {"dtype": "float64"}, "need float32"),
    ],
)
def test_auto_takes_the_cpu_and_says_why(monkeypatch, caplog, facts, host, keys, reason):
    pretend(monkeypatch, **host)
    assert chosen(facts, **keys)[1] == "cpu"
    assert reason in caplog.text


def test_auto_keeps_to_the_cpu_until_the_kernels_have_run_on_a_gpu(monkeypatch, caplog):
    shipped = devices.AUTO_TAKES_GPUS
    pretend(monkeypatch)
    monkeypatch.setattr(devices, "AUTO_TAKES_GPUS", shipped)
    assert chosen(LARGE) == ("numba", "cpu") and "device=cuda tries them" in caplog.text


@pytest.mark.parametrize(
    ("host", "message"),
    [
        ({"gpus": ()}, "needs a GPU for each rank, but torch finds none"),
        ({"available": False}, "driver may be too old"),
        ({"free": 1e9}, r"needs about 3\.\d+ GB there, and 1.0 GB is free. Use 8 ranks"),
    ],
)
def test_cuda_names_what_it_lacks(monkeypatch, host, message):
    pretend(monkeypatch, **host)
    with pytest.raises(GrabiError, match=message):
        chosen(LARGE, device="cuda", algo="als")


def chosen_on_rank(world, visible):
    with pytest.MonkeyPatch.context() as patch:
        pretend(patch, gpus=visible[world.rank])
        return chosen(LARGE, world)[1]


@pytest.mark.parametrize(
    ("visible", "expected"),
    [
        (["ab", "ab"], ["cuda:0", "cuda:1"]),
        (["a", "b"], ["cuda:0", "cuda:0"]),
        (["a", "a"], ["cpu", "cpu"]),
        (["a", ""], ["cpu", "cpu"]),
    ],
    ids=["torchrun", "Slurm", "one GPU for two", "one rank has none"],
)
def test_each_rank_takes_a_gpu_of_its_own(on_ranks, visible, expected):
    assert on_ranks(2, chosen_on_rank, visible) == expected


def test_running_out_of_gpu_memory(monkeypatch, caplog):
    def train(kernels):
        if kernels.device.type == "cuda":
            raise torch.OutOfMemoryError("CUDA out of memory")
        return kernels.name

    pretend(monkeypatch)
    auto, cuda = (devices_for({"device": device}, Group()) for device in ("auto", "cuda"))
    assert auto.within_memory(train, auto.for_training(Facts(**LARGE)), Facts(**LARGE)) == "numba"
    assert "GPU ran out of memory" in caplog.text
    with pytest.raises(GrabiError, match=r"needs about [\d.]+ GB there.*Use 2 ranks"):
        cuda.within_memory(train, cuda.for_training(Facts(**LARGE)), Facts(**LARGE))


def test_an_nccl_error_shows_its_own_cause():
    with pytest.raises(RankFailed, match="Duplicate GPU detected"), diagnosing_failures():
        raise RuntimeError("NCCL error in: ncclInvalidUsage\nLast error:\nDuplicate GPU detected")


def interfaces(world):
    import os

    return os.environ["NCCL_SOCKET_IFNAME"], os.environ["NCCL_IB_DISABLE"]


def test_local_ranks_keep_nccl_on_the_loopback_interface(on_ranks):
    assert on_ranks(2, interfaces) == [("lo", "1")] * 2


def test_a_mismatched_torch_scatter_is_passed_over(monkeypatch, tmp_path, caplog):
    (tmp_path / "torch_scatter.py").write_text("raise OSError('undefined symbol')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torch_scatter", raising=False)
    assert reference._torch_scatter.__wrapped__() is None
    assert "built for another torch" in caplog.text


def test_without_triton_all_else_works(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert grabi.fit(ratings(), grabi.ALS(dim=5)).summary["kernels"] == "numba"
    with pytest.raises(GrabiError, match="needs Triton"):
        grabi.fit(ratings(), kernels="triton")


def test_triton_on_the_cpu_needs_the_interpreter(monkeypatch):
    pretend(monkeypatch)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(GrabiError, match="Set TRITON_INTERPRET=1"):
        chosen(SMALL, kernels="triton", device="cpu")
