"""The back ends by name. Each is imported only when it is asked for."""

from typing import TYPE_CHECKING

from grabi.kernels.api import Backend

if TYPE_CHECKING:
    import torch


def open_backend(name: str, device: "torch.device", dtype: "torch.dtype") -> Backend:
    """`name` is one of `numba`, `triton` and `torch`. Only `torch` has more than float32."""
    if name == "numba":
        from grabi.kernels.cpu.backend import CpuBackend

        return CpuBackend()
    if name == "triton":
        from grabi.kernels.triton.backend import TritonBackend

        return TritonBackend(device)
    from grabi.kernels.reference.backend import ReferenceBackend

    return ReferenceBackend(device, dtype)
