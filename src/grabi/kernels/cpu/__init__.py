"""The fast back end for CPUs, compiled by numba. Only `backend` imports torch."""
