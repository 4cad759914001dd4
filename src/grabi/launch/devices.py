"""A GPU for each rank, and the back end to run there. All ranks come to the same answer."""

import importlib.util
import os

import torch

from grabi.base.errors import require
from grabi.comm import Group
from grabi.config.parts import Hardware
from grabi.kernels.api import Backend
from grabi.kernels.backends import open_backend

CPU = torch.device("cpu")


def demanded_gpu(wish: Hardware, world: Group) -> torch.device | None:
    """The GPU that the keys insist on, if they do. What cannot be had is refused."""
    interpreted = wish.kernels == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    with world.sharing_errors():
        require(
            wish.kernels != "triton" or has_triton(),
            "kernels=triton needs Triton, which comes with torch's CUDA builds.",
        )
    require(
        wish.kernels != "triton" or wish.device != "cpu" or interpreted,
        "kernels=triton runs on the CPU only in Triton's interpreter. Set TRITON_INTERPRET=1.",
    )
    if wish.device != "cuda" and (wish.kernels != "triton" or interpreted):
        return None
    gpu, obstacle = own_gpu(world)
    key = "device=cuda" if wish.device == "cuda" else "kernels=triton"
    require(gpu, f"{key} needs a GPU for each rank, but {obstacle}.")
    return gpu


def backend_on(device: torch.device, name: str, dtype: str = "float32") -> Backend:
    if name == "auto":
        tuned = "numba" if device.type == "cpu" else "triton" if has_triton() else "torch"
        name = tuned if dtype == "float32" else "torch"
    if device.type == "cuda":
        torch.cuda.set_device(device)  # NCCL and Triton use the current device
    return open_backend(name, device, getattr(torch, dtype))


def own_gpu(world: Group) -> tuple[torch.device | None, str]:
    """A GPU of its own for every rank, or else what stands in the way.

    Ranks may all see their host's GPUs, as under torchrun, or each its own alone, as under Slurm.
    """
    if obstacle := cuda_obstacle(world):
        return None, obstacle
    index = world.neighbours().index(world.rank) % torch.cuda.device_count()
    taken = set(world.all_gather(str(torch.cuda.get_device_properties(index).uuid)))
    if len(taken) < world.size:
        return None, f"{world.size} ranks would share {len(taken)}"
    return torch.device("cuda", index), ""


def free_bytes(gpu: torch.device) -> int:
    """What the driver has left, and what torch holds but does not use."""
    held = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    return torch.cuda.mem_get_info(gpu)[0] + held


def cuda_obstacle(world: Group) -> str:
    """Why some rank cannot use CUDA, or nothing if all can."""
    mine = ""
    if not torch.cuda.device_count():
        mine = "torch finds none"
    elif not torch.cuda.is_available():
        mine = "torch cannot start CUDA; the driver may be too old for it"
    return next(filter(None, world.all_gather(mine)), "")


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None
