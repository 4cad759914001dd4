"""The local computations behind the grid's operations. Kernels never communicate between ranks.

`api` says what a back end offers. `reference` is the readable one, in plain tensor operations.
`cpu` runs on numba and `triton` on GPUs, and both are tested against the reference.
"""
