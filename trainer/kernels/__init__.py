"""The local work of the grid's operations. Kernels know no ranks.

`tensor` is the readable reference and the GPU path. `vector` is the same on numba, and fast.
"""
