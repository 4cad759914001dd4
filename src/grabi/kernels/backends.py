"""The back ends by name. Each is imported only when it is asked for."""

from typing import TYPE_CHECKING

from grabi.kernels.api import Backend

if TYPE_CHECKING:
    import torch


def open_backend(name: str, device: "torch.device", dtype: "torch.dtype") -> Backend:
    """Create the back end `numba`, `triton` or `torch`. The first two always use float32."""
    if name == "numba":
        from grabi.kernels.cpu.backend import CpuBackend

        return CpuBackend()
    if name == "triton":
        from grabi.kernels.triton.backend import TritonBackend

        return TritonBackend(device)
    from grabi.kernels.reference.backend import ReferenceBackend

    return ReferenceBackend(device, dtype)
