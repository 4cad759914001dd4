"""The device that a stored model answers on. The CPU's needs no torch."""

from grabi.comm import Group
from grabi.config.parts import Hardware
from grabi.kernels.api import Scorer
from grabi.kernels.cpu.scorer import CpuScorer


def scorer_for(wish: Hardware, world: Group) -> Scorer:
    if wish.device != "cuda" and wish.kernels in ("auto", "numba"):
        return CpuScorer()
    from grabi.trainer.run.devices import CPU, backend_on, demanded_gpu

    return backend_on(demanded_gpu(wish, world) or CPU, wish.kernels).scorer
