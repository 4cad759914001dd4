"""`softmax.sum_block` with its three products in bfloat16.

torch runs such products on AMX or AVX-512 BF16 where the CPU has them, and adds them up in float32.
"""

import torch
from numpy import ndarray

_CACHED_SCORES = 1 << 17  # so that a block's scores stay in the second-level cache


def sum_block(
    x: ndarray, weights: ndarray, y: ndarray, x_sums: ndarray, logs: ndarray, sharpness: float
) -> ndarray:
    """Fill `x_sums` and `logs` for some rows of a group. Return the sums for its sample `y`."""
    others, y_sums = torch.from_numpy(y).bfloat16(), torch.zeros(y.shape)
    size = max(32, _CACHED_SCORES // len(y))
    blocks = (torch.from_numpy(table).split(size) for table in (x, weights, x_sums, logs))
    for rows, row_weights, row_sums, row_logs in zip(*blocks, strict=True):
        exponentials = torch.mm((sharpness * rows).bfloat16(), others.T).exp_()
        partitions = exponentials.sum(1).float()
        shares = (row_weights / partitions)[:, None]
        torch.log(partitions, out=row_logs)
        torch.mul(torch.mm(exponentials, others), shares, out=row_sums)
        y_sums += torch.mm(exponentials.T, (shares * rows).bfloat16())
    return y_sums.numpy()
