"""The local work of the grid's operations. Kernels know no ranks.

`api` says what a back end offers. `reference` is the readable one, in plain tensor operations.
`cpu` runs on numba and `triton` on GPUs, and one test holds both against the reference.
"""
