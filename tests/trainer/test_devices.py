"""The GPU path, as far as a CPU can test it, and on real GPUs where there are any."""

import json
import os
import pkgutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import grabi
from cases import CASES
from grabi import comm
from grabi.trainer.run import devices
from support import TRITON_DEVICE, command, dense, ratings, scores

EDGES = ratings()
AWAY = torch.device("meta")
aten = torch.ops.aten


class Away(torch.Tensor):
    """Numbers on a pretended device. As on a GPU, they lack `.numpy()` and mix with no others."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        away = cls._make_wrapper_subclass(
            cls, data.shape, data.stride(), data.storage_offset(), dtype=data.dtype, device=AWAY
        )
        away.held = data
        return away

    @classmethod
    def __torch_dispatch__(cls, *_):
        return NotImplemented


class PretendedDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        away = any(isinstance(one, Away) for one in tensors)
        if away and operation is not aten.copy_.default:
            assert all(isinstance(one, Away) or not one.ndim for one in tensors), operation
        if kwargs.get("device") is not None:
            away, kwargs["device"] = kwargs["device"] == AWAY, torch.device("cpu")
        plain = tree_map(lambda leaf: leaf.held if isinstance(leaf, Away) else leaf, (args, kwargs))
        result = operation(*plain[0], **plain[1])
        if operation._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map(
            lambda leaf: Away(leaf) if away and isinstance(leaf, torch.Tensor) else leaf, result
        )


def fit_away(world, algo, keys):
    """Returns the scores, and whether training sent anything but tensors on the device."""
    trade, sent = comm.Group._exchange, []

    def through_the_host(group, leaving, arriving):
        kinds = {(isinstance(one, Away), one.dtype) for one in (*leaving, *arriving)}
        assert len(kinds) == 1, "NCCL needs one device and one type in a call"
        sent.extend(kinds)
        with torch.utils._python_dispatch._disable_current_modes():
            trade(
                group,
                *([getattr(one, "held", one) for one in side] for side in (leaving, arriving)),
            )

    with pytest.MonkeyPatch.context() as patch, PretendedDevice():
        patch.setattr(devices, "CPU", AWAY)
        patch.setattr(comm.Group, "_exchange", through_the_host)
        model = grabi.fit(EDGES, algo, **keys)
    return scores(model), {dtype for away, dtype in sent if away}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_every_tensor_stays_on_its_device(on_ranks, case):
    algo = brief(case)
    found, dtypes = on_ranks(
        4, fit_away, algo, {"layers": 2, "partition": "grabi", "dtype": "float64", "device": "cpu"}
    )[0]
    np.testing.assert_allclose(found, scores(grabi.fit(EDGES, algo, dtype="float64")), atol=1e-8)
    assert torch.float64 in dtypes and dtypes <= {torch.float64, torch.uint8}  # NCCL has both


def test_the_pretended_device_notices_a_stray_tensor():
    with PretendedDevice(), pytest.raises(AssertionError):
        torch.ones(2, device=AWAY) + torch.ones(2)


HUBS = ratings(90, 20)  # item 0 has more edges than one piece takes in the interpreter
TRITON = {"kernels": "triton", "device": TRITON_DEVICE}
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def brief(case):
    """The interpreter and the pretended device are slow, so take few steps."""
    algo = CASES[case][0]
    shorter = {"epochs": 2, "cg_steps": 2, "batches": 2, "zero_steps": 2, "steps": 1}
    return replace(algo, **{key: n for key, n in shorter.items() if hasattr(algo, key)})


@pytest.mark.parametrize(("layers", "shards"), [(1, 1), (1, 2), (2, 1)])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_triton_trains_the_references_model(fit, case, layers, shards):
    pytest.importorskip("triton")
    if TRITON_DEVICE == "cuda" and torch.cuda.device_count() < layers * shards:
        pytest.skip("needs a GPU per rank")
    layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi", "whole": "off"}
    keys = {"holdout": 0.1, "validation": 0.1, "k": 5}
    found = fit(HUBS, brief(case), **TRITON, **layout, **keys)
    expected = fit(HUBS, brief(case), device="cpu", dtype="float64", **keys)

    assert found.summary["kernels"] == "triton" and dense(HUBS)[1][:, 0].sum() > 80
    np.testing.assert_allclose(scores(found), scores(expected), atol=2e-3)
    assert found.summary["metrics"] == pytest.approx(expected.summary["metrics"], abs=1e-3)
    losses = [[epoch["loss"] for epoch in model.summary["epochs"]] for model in (found, expected)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)


@pytest.mark.slow
def test_the_command_line_takes_triton(tmp_path):
    pytest.importorskip("triton")
    pyarrow.csv.write_csv(ratings(8, 6), tmp_path / "log.csv")
    keys = [f"{key}={value}" for key, value in (TRITON | {"algo.dim": 5}).items()]
    ranks = f"ranks={2 if TRITON_DEVICE == 'cpu' else 1}"
    done = command(
        "train", "data.path=log.csv", "algo.epochs=1", ranks, "out=m", *keys, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "m" / "summary.json").read_text())["kernels"] == "triton"


class HostWaits(TorchDispatchMode):
    """Notes the operations whose result the host needs before it can go on."""

    WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "bincount", "repeat_interleave")

    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in self.WAITING:
            self.waits.append(operation)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("case", [case for case in CASES if case != "svd"])
@pytest.mark.slow
def test_an_epoch_reads_nothing_back_once_it_has_its_schedule(monkeypatch, case):
    pytest.importorskip("triton")
    algo, watches = brief(case), []
    epoch = pkgutil.resolve_name(algo.solver).epoch

    def watched_epoch(solver, number):
        watches.append(HostWaits())
        with watches[-1]:
            return epoch(solver, number)

    monkeypatch.setattr(pkgutil.resolve_name(algo.solver), "epoch", watched_epoch)
    grabi.fit(HUBS, algo, **TRITON)
    assert [bool(watch.waits) for watch in watches] == [True, False]


@pytest.mark.slow
def test_the_kernels_compile_for_an_h100_and_spill_no_registers():
    pytest.importorskip("triton")
    script = Path(__file__).parents[2] / "scripts" / "spills.py"
    done = subprocess.run([sys.executable, script, "--dims", "64"], capture_output=True, text=True)
    assert done.returncode == 0 and "solve_rows" in done.stdout, done.stdout + done.stderr


@needs_a_gpu
@pytest.mark.parametrize("case", CASES)
def test_a_gpu_repeats_its_bits(case):
    edges, algo = ratings(2000, 600), brief(case)
    first, second = (scores(grabi.fit(edges, algo, device="cuda")) for _ in range(2))
    assert (first == second).all()


@needs_a_gpu
@pytest.mark.parametrize(("name", "algo"), [("ml-1m", "als"), ("gowalla", "ials")])
def test_a_gpu_reaches_the_cpus_metrics(data, name, algo):
    train, test = (data / name / f"{part}.csv.gz" for part in ("train", "test"))
    gpu, cpu = (grabi.fit(train, algo, test=test, device=d).summary for d in ("cuda", "cpu"))
    assert gpu["kernels"] == "triton" and gpu["metrics"] == pytest.approx(cpu["metrics"], abs=1e-3)


@needs_a_gpu
def test_nccl_takes_our_calls_on_one_rank(tmp_path):
    code = f"""
import torch
from grabi.comm.distributed import join
torch.cuda.set_device(0)
world, rows = join(60, ({str(tmp_path / "store")!r}, 0, 1)), torch.ones(3, device="cuda")
world._exchange([rows], [rows.clone()])
torch.cuda.synchronize()
"""
    settings = os.environ | {"NCCL_SOCKET_IFNAME": "lo", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "-c", code], env=settings, check=True)
