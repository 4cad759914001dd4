"""`softmax`'s step in one pass over the rows, where the general operations take six."""

import numpy as np
from numpy import float32, ndarray
from torch import Tensor

from grabi.kernels.api import RMSPROP_EPSILON
from grabi.kernels.cpu.calling import as_arrays
from grabi.native import threads
from grabi.native.jit import kernel
from grabi.native.row_vectors import axpy, dot, load, scale, store


class CpuRMSprop:
    """An `api.FusedRMSprop`."""

    def step_on_sphere(
        self, rows: Tensor, gradient: Tensor, squares: Tensor, memory: float, rate: float
    ) -> None:
        x, slopes, means = as_arrays(rows, gradient, squares)
        renewed, size = float32(1 - memory), float32(rate)
        threads.each(
            lambda span: _step(x[span], slopes[span], means[span], renewed, size),
            threads.spans(len(squares), 1 << 12),
        )


@kernel
def _step(
    rows: ndarray, gradient: ndarray, squares: ndarray, renewed: float32, rate: float32
) -> None:
    for row in range(len(squares)):
        x, slope = load(rows, row), load(gradient, row)
        tangent = axpy(-dot(slope, x), x, slope)
        squares[row] += renewed * (dot(tangent, tangent) - squares[row])
        x = axpy(rate / np.sqrt(squares[row] + float32(RMSPROP_EPSILON)), tangent, x)
        store(rows, row, scale(float32(1) / np.sqrt(dot(x, x)), x))
