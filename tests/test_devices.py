"""The GPU path, as far as a CPU can test it, and on real GPUs where there are any."""

import numpy as np
import pytest
import torch
from test_contract import CASES, EDGES
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import grabi
from grabi.kernels.reference import backend as tensor
from grabi.kernels.types import Adjacency
from grabi.partition import comm
from grabi.trainer import runtime
from support import scores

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
    trade, sent = comm.Group._trade, []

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
        patch.setattr(runtime, "choose_device", lambda *_: AWAY)
        patch.setattr(comm.Group, "_trade", through_the_host)
        model = grabi.fit(EDGES, algo, **keys)
    return scores(model), {dtype for away, dtype in sent if away}


@pytest.mark.parametrize("case", CASES)
def test_every_tensor_stays_on_its_device(on_ranks, case):
    algo = CASES[case][0]
    found, dtypes = on_ranks(
        4, fit_away, algo, {"layers": 2, "partition": "grabi", "dtype": "float64"}
    )[0]
    np.testing.assert_allclose(found, scores(grabi.fit(EDGES, algo, dtype="float64")), atol=1e-8)
    assert torch.float64 in dtypes and dtypes <= {torch.float64, torch.uint8}  # NCCL has both


def test_the_pretended_device_notices_a_stray_tensor():
    with PretendedDevice(), pytest.raises(AssertionError):
        torch.ones(2, device=AWAY) + torch.ones(2)


@pytest.mark.parametrize("scatter", [False, True])
def test_tensor_kernels_work_in_blocks(monkeypatch, scatter):
    module = pytest.importorskip("torch_scatter") if scatter else None
    monkeypatch.setattr(tensor, "_torch_scatter", lambda: module)
    monkeypatch.setattr(tensor, "BLOCK_NUMBERS", 20)
    random = torch.Generator().manual_seed(0)
    seen = (
        torch.rand(9, 12, generator=random)
        < torch.tensor([0, 1, 0.2, 0, 0, 0.5, 1, 0.1, 0])[:, None]
    )
    x, y, weights = (
        torch.rand(shape, generator=random).double() for shape in ((9, 5), (12, 5), (9, 12))
    )
    adjacency = Adjacency(
        torch.cat([torch.zeros(1).long(), seen.sum(1).cumsum(0)]), seen.nonzero()[:, 1].int()
    )
    kernels = tensor.ReferenceBackend(torch.device("cpu"), torch.float64)
    torch.testing.assert_close(kernels.edge_dots(adjacency, x, y), (x @ y.T)[seen])
    torch.testing.assert_close(
        kernels.neighbour_sum(adjacency, weights[seen], y), (weights * seen) @ y
    )
    torch.testing.assert_close(
        kernels.scalar_sum(adjacency, weights[seen]), (weights * seen).sum(1)
    )


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a host without GPUs")
def test_cuda_without_a_gpu_is_a_clear_error():
    with pytest.raises(grabi.GrabiError, match="needs a GPU"):
        grabi.fit(EDGES, device="cuda")


@pytest.mark.parametrize(("layers", "shards"), [(1, 1), (1, 2), (2, 1)])
@pytest.mark.parametrize("case", CASES)
def test_gpus_train_the_cpus_model(fit, case, layers, shards):
    if torch.cuda.device_count() < layers * shards:
        pytest.skip("needs a GPU per rank")
    algo = CASES[case][0]
    on_gpus = fit(EDGES, algo, device="cuda", ranks=layers * shards, layers=layers, dtype="float64")
    np.testing.assert_allclose(
        scores(on_gpus), scores(fit(EDGES, algo, device="cpu", dtype="float64")), atol=1e-8
    )
