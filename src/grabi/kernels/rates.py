"""The speed of each back end. It is kept apart so that planning need not import a back end."""

from grabi.kernels.api import Rates

#: One core, fitted roughly to the numba kernels.
CPU = Rates(
    edge=1.5e-9, edge_column=0.04e-9, unfused_edge=8e-9, row_column=0.25e-9, multiply_add=0.03e-9
)

#: An H200. The two rates for edges are fitted to the epochs of a prototype of the Triton solver,
#: and the others follow from the card's bandwidth and arithmetic.
GPU = Rates(
    edge=9e-12,
    edge_column=0.63e-12,
    unfused_edge=20e-12,
    row_column=3e-12,
    multiply_add=0.05e-12,
    launch=100e-6,
)
