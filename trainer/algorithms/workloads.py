"""What an epoch of each algorithm does, counted in the grid's operations, for the planner.

Tests hold the bytes that follow from these counts against the bytes that a run sends.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch

from grabi.config.algorithms import ALS, IALS, NMF, SGD, SVD, Algorithm, Auto, Bayes, Softmax
from grabi.partition.planner.workload import SideWork, Workload

KEPT_TERMS = 1 << 24  # with more edges than this, least squares make their terms as they go


def workload_of(algos: Sequence[Algorithm], users: int, items: int) -> Workload:
    """Count one epoch of the first algorithm, with the share of the others' that runs beside it."""
    total, *others = (workload(algo, users, items) for algo in algos)
    for algo, work in zip(algos[1:], others, strict=True):
        total = total.plus(work, algo.epochs / algos[0].epochs)
    return total


@singledispatch
def workload(algo: Algorithm, users: int, items: int) -> Workload:
    """Count one epoch on a graph with so many vertices.

    An algorithm without counts of its own is taken to pass over each side's edges once.
    """
    side = SideWork(exchanged_rows=2, syncs=2, edge_passes=1, row_passes=2)
    return Workload(algo.dim, side, side)


@workload.register
def _auto(algo: Auto, users: int, items: int) -> Workload:
    """Before the data is known. Both algorithms that it may take have this shape."""
    return workload(ALS().with_defaults(**algo.given_values()), users, items)


@workload.register
def _alternating(algo: ALS | IALS, users: int, items: int) -> Workload:
    steps, biases = algo.cg_steps, int(algo.predicts_ratings)
    grams = 1 - biases  # blank cells cost a product with the Gram matrix
    passes = steps + 1  # one for the first residual, and one per step
    item_work = SideWork(
        # All passes but the last bring in a row of sums, and send out a direction.
        exchanged_rows=2 * steps,
        # Each of those rows' bias, each step's length, and the last pass's curvature.
        exchanged_numbers=2 * steps * biases + steps + 1,
        dots=2 * steps + 1,  # a curvature and a norm per step, and the penalty paid
        turns=grams * (2 * passes + 1),  # each pass's product there and back, and the Gram matrix
        syncs=2 * passes,
        layer_calls=3 * steps + 2 + grams * (passes + 1),  # the dots, edge dots and products
        edge_passes=passes,
        row_passes=2 * steps,
        products=grams * (passes + 1),
    )
    return Workload(
        algo.dim,
        users=replace(item_work, dots=item_work.dots + 1),  # their penalty, for the loss
        items=item_work,
        edge_dots=2 * passes,
        grams=2 * grams,
        gram_calls=2 * grams,
        fetched_numbers=biases,
        edge_memory=2 + 2 * grams,  # each side's targets, and for ials its weights
        row_memory=3,
        kept_edges=KEPT_TERMS,
    )


@workload.register
def _bayes(algo: Bayes, users: int, items: int) -> Workload:
    solving, steps = (
        _alternating(ALS(dim=algo.dim, cg_steps=algo.cg_steps), users, items),
        algo.prior_steps,
    )
    # Both priors are read, and one is drawn. Each of their passes moves rows of both sides.
    passes = steps + 1 if steps else 0
    own = solving.items
    item_work = replace(
        own,
        exchanged_rows=own.exchanged_rows + 2 * passes,
        exchanged_numbers=own.exchanged_numbers + 2 * passes,
        dots=own.dots + 3,  # two for a row's variance, and one for its centred bias
        turns=5,  # the mean and the draw, for their Gram matrix and their cut; and the cut back
        syncs=own.syncs + 2 * passes,
        layer_calls=own.layer_calls + 7,
        edge_passes=own.edge_passes + passes + 2,  # hashing the noise takes about two
        row_passes=own.row_passes + 20 + 6 * steps,
        products=6,
    )
    sums = 10 + (4 + 4 * steps if steps else 0)  # of the columns
    return Workload(
        algo.dim,
        users=replace(item_work, exchanged_numbers=item_work.exchanged_numbers + 1),  # their errors
        items=item_work,
        edge_dots=solving.edge_dots + 1,
        grams=8,
        shared_rows=math.ceil(sums * (algo.dim + 1) / algo.dim),
        gram_calls=sums + 3,
        broadcast_bytes=8 * 4 * algo.dim**2,
        edge_memory=8,
        row_memory=14,
    )


@workload.register
def _sgd(algo: SGD, users: int, items: int) -> Workload:
    side = SideWork(
        exchanged_rows=2,  # a row goes out, and its gradient comes back
        exchanged_numbers=2,  # and so does its bias
        dots=1,  # the gradient's norm, for AdaGrad
        syncs=2,
        layer_calls=2,
        edge_passes=1,
        row_passes=5,
    )
    return Workload(
        algo.dim, side, side, edge_dots=1, batches=algo.batches, edge_memory=5, row_memory=2
    )


@workload.register
def _softmax(algo: Softmax, users: int, items: int) -> Workload:
    steps, (groups, size) = algo.steps, algo.sample(users, items)
    item_work = SideWork(
        exchanged_rows=2 * steps,  # the edges' pull comes in, and the new vector goes out
        dots=3 * steps,  # the gradient's radial part and its norm, and the new vector's norm
        syncs=2 * steps,
        layer_calls=3 * steps,
        edge_passes=steps,
        row_passes=9 * steps,
    )
    user_work = replace(
        item_work,
        turns=2 * steps,  # to all columns for the sample, and back
        layer_calls=5 * steps,
        products=math.ceil(3 * size * steps / algo.dim),  # three products with the sample
    )
    shared = 2 * steps * groups * size  # the sample's vectors, and then their gradients
    return Workload(
        algo.dim,
        user_work,
        item_work,
        shared_rows=shared,
        gram_calls=2 * steps,
        edge_memory=2,
        row_memory=4,
    )


@workload.register
def _nmf(algo: NMF, users: int, items: int) -> Workload:
    if algo.predicts_ratings:  # the observed and the predicted sums come in, and the row goes out
        side = SideWork(exchanged_rows=3, syncs=3, layer_calls=1, edge_passes=2, row_passes=6)
        return Workload(algo.dim, side, side, edge_dots=2, edge_memory=2, row_memory=3)
    side = SideWork(
        exchanged_rows=2,  # the predicted sums come from the Gram matrix instead
        turns=4,  # for the Gram matrix; then the row and its sums, and the row back
        syncs=2,
        layer_calls=2,
        edge_passes=1,
        row_passes=2 * algo.zero_steps,
        products=1 + algo.zero_steps,
    )
    return Workload(algo.dim, side, side, grams=2, gram_calls=2, edge_memory=2, row_memory=3)


@workload.register
def _svd(algo: SVD, users: int, items: int) -> Workload:
    kept, steps = algo.kept_blocks, algo.added_blocks
    # Each step orthonormalizes in two passes. The first reads the whole basis after a restart,
    # and else three blocks. The second reads the whole basis, which grows by a block a step.
    blocks = (kept + 2) + 3 * (steps - 1) + sum(range(kept + 2, kept + steps + 2))
    large = SideWork(exchanged_rows=2 * steps, syncs=2 * steps, edge_passes=steps, row_passes=steps)
    small = replace(
        large,
        # A pass reads its blocks twice, and reads and writes the new one. A restart turns all.
        turns=2 * blocks + 4 * steps + (kept + steps) + kept,
        layer_calls=8 * steps + 2,
        row_passes=2 * blocks,
        products=2 * blocks + kept * (kept + steps),
    )
    sides = (small, large) if users <= items else (large, small)
    # Rank 0 hands round each pass's eigenvectors and eigenvalues, and the restart's, in float64.
    spectra = [algo.dim] * (2 * steps) + [algo.dim * (kept + steps)]
    return Workload(
        algo.dim,
        *sides,
        grams=blocks,
        gram_calls=2 * steps,
        broadcast_bytes=8 * (1 + sum(size * (size + 1) for size in spectra)),
        row_memory=2 * kept + steps + 3,
    )
