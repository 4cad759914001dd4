"""The device that a stored model answers on."""

from grabi.comm import Group
from grabi.config.parts import Hardware
from grabi.kernels.api import Scorer
from grabi.kernels.cpu.scorer import CpuScorer


def scorer_for(wish: Hardware, world: Group) -> Scorer:
    """The CPU's scorer needs no torch, so the others are imported only if they are asked for."""
    if wish.device != "cuda" and wish.kernels in ("auto", "numba"):
        return CpuScorer()
    from grabi.launch.devices import CPU, backend_on, demanded_gpu

    return backend_on(demanded_gpu(wish, world) or CPU, wish.kernels).scorer
