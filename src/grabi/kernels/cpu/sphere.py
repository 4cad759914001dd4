"""Fold-in for `softmax`: gradient steps on the unit sphere, for one row at a time.

Each step needs Σ exp(x·y / temperature)·y over a sample of the other side, which a few high scores
dominate. So a row first thins the sample by importance sampling, and then steps on what it kept.
"""

import math

import numpy as np
from numpy import float32, ndarray, uint64

from grabi.native.jit import inline, jit
from grabi.native.row_vectors import as_rows, axpy, dot, exp2, load, multiply, scale, store, zero

STEPS, _RATE, _MOMENTUM = 15, 4.0, 0.5
KEPT = 512
_FLATTENING = 0.7  # of the scores that decide what is kept, because the row will move
_STRIP = 16
_STRIPS = as_rows(np.empty((0, _STRIP), np.float32))


@inline
def _unit(x: object) -> object:
    length = np.sqrt(dot(x, x))
    return scale(1 / length, x) if length > 0 else x


@inline
def _powers(x: object, sample: ndarray, rows: ndarray, weights: ndarray, out: tuple) -> None:
    """Fill in weight·2^(x·y) for some rows of the sample. `out` is an array, and it in strips."""
    powers, strips = out
    for n, row in enumerate(rows):
        powers[uint64(n)] = dot(x, load(sample, row))
    for strip in range(-(-len(rows) // _STRIP)):
        store(strips, strip, multiply(exp2(load(strips, strip)), load(weights, strip)))


@inline
def _thin(powers: ndarray, weights: ndarray, rows: ndarray, kept_weights: ndarray) -> int:
    """Keep about KEPT rows, by chances that follow their powers. Each weighs 1 / its chance."""
    total, count, progress = float32(0), 0, float32(0.5)
    for power in powers:
        total += power
    factor = float32(KEPT) / total
    for row, power in enumerate(powers):
        chance = min(float32(1), factor * power) if len(powers) > 2 * KEPT else float32(1)
        progress += chance
        if progress >= 1:
            rows[count], kept_weights[count] = row, weights[row] / chance
            count, progress = count + 1, progress - float32(1)
    return count


@jit
def fold_in(
    first: int,
    stop: int,
    starts: ndarray,
    neighbours: ndarray,
    weights: ndarray,
    others: ndarray,
    sample: ndarray,
    temperature: float32,
    push: float32,
    out: ndarray,
) -> None:
    """Fill `out` by descent with momentum. It comes with what else pulls each row, or zeros."""
    size = len(sample) + -len(sample) % _STRIP
    ones, powers, kept_weights = (
        np.ones(size, float32),
        np.zeros(size, float32),
        np.zeros(size, float32),
    )
    everything, kept = np.arange(len(sample)), np.empty(len(sample), np.int64)
    room, sharpness = (powers, powers.view(_STRIPS.dtype)), float32(1 / math.log(2)) / temperature
    for row in range(first, stop):
        mean, total = load(out, row), float32(0)
        for edge in range(starts[row], starts[row + 1]):
            mean = axpy(weights[edge], load(others, neighbours[edge]), mean)
            total += weights[edge]
        if total <= 0:
            store(out, row, zero(others))
            continue
        mean = scale(1 / total, mean)
        x, velocity = _unit(mean), zero(others)
        _powers(
            scale(_FLATTENING * sharpness, x), sample, everything, ones.view(_STRIPS.dtype), room
        )
        rows = kept[: _thin(powers[: len(sample)], ones, kept, kept_weights)]
        for _ in range(STEPS):
            _powers(scale(sharpness, x), sample, rows, kept_weights.view(_STRIPS.dtype), room)
            sums, partition = zero(others), float32(0)
            for n, other in enumerate(rows):
                sums = axpy(powers[uint64(n)], load(sample, other), sums)
                partition += powers[uint64(n)]
            gradient = axpy(-push / partition, sums, mean)
            gradient = axpy(-dot(gradient, x), x, gradient)
            velocity = axpy(_RATE * temperature, gradient, scale(_MOMENTUM, velocity))
            x = _unit(axpy(1, velocity, x))
        store(out, row, x)
