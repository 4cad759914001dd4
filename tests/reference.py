"""The algorithms on dense NumPy matrices, straight from their equations.

They share nothing with grabi but the hash that draws the initial values.
"""

import math

import numpy as np
import pyarrow as pa

from grabi.data.hashing import keys_of, salt, uniform_pairs, uniform_rows


def keys(count):
    return keys_of(pa.array(map(str, range(count)), pa.large_string()))


def initial(shape, dim, low, high, seed=0):
    return [
        low + (high - low) * uniform_rows(keys(count), salt(seed, f"initial {side}"), range(dim))
        for side, count in zip(("users", "items"), shape, strict=True)
    ]


def als(values, seen, algo):
    """Returns every pair's prediction, and the last epoch's loss."""
    mean, spread = values[seen].mean(), values[seen].std()
    targets = (values - mean) / spread
    size = algo.dim**-0.5
    x, y = (np.c_[v, np.zeros(len(v))] for v in initial(values.shape, algo.dim, -size, size))

    def penalties(mask):
        return np.array(
            [[algo.reg + algo.reg_per_edge * n] * algo.dim + [algo.bias_reg] for n in mask.sum(1)]
        )

    def solve(rows, others, targets, mask):
        for row, penalty in enumerate(penalties(mask)):
            design = np.c_[others[mask[row], :-1], np.ones(mask[row].sum())]
            wanted = targets[row, mask[row]] - others[mask[row], -1]
            rows[row] = np.linalg.solve(design.T @ design + np.diag(penalty), design.T @ wanted)

    for _ in range(algo.epochs):
        solve(x, y, targets, seen)
        solve(y, x, targets.T, seen.T)
    scores = x[:, :-1] @ y[:, :-1].T + x[:, -1:] + y[:, -1]
    paid = (penalties(seen) * x**2).sum() + (penalties(seen.T) * y**2).sum()
    return mean + spread * scores, (((targets - scores)[seen] ** 2).sum() + paid) / seen.sum()


def ials(values, seen, algo):
    strength = np.log1p(abs(values)) if algo.confidence == "log" else abs(values)
    confidence, liked = 1 + algo.alpha * strength, (values > 0) * 1.0
    size = 0.1 * algo.dim**-0.5
    x, y = initial(values.shape, algo.dim, -size, size)
    y *= values.any(0)[:, None]
    penalties = [algo.reg + algo.reg_per_edge * (values != 0).sum(axis) for axis in (1, 0)]

    def solve(rows, others, confidence, liked, penalties):
        for row, penalty in enumerate(penalties):
            weighted = others.T * confidence[row]
            rows[row] = np.linalg.solve(
                weighted @ others + penalty * np.eye(algo.dim), weighted @ liked[row]
            )

    for _ in range(algo.epochs):
        solve(x, y, confidence, liked, penalties[0])
        solve(y, x, confidence.T, liked.T, penalties[1])
    paid = penalties[0] @ (x**2).sum(1) + penalties[1] @ (y**2).sum(1)
    return x @ y.T, ((confidence * (liked - x @ y.T) ** 2).sum() + paid) / seen.sum()


def softmax(values, seen, algo):
    """The gradients come from torch's autograd, of the loss as the manual states it."""
    import torch

    weights = torch.from_numpy(np.where(values > 0, np.log1p(abs(values)), 0))
    totals = weights.sum(1)
    voices = totals.where(totals > 0, 1) ** -algo.damping
    units = torch.nn.functional.normalize
    tables = [units(torch.from_numpy(t)) for t in initial(values.shape, algo.dim, -1, 1)]
    squares = [0 * t[:, :1] for t in tables]
    groups = max(1, round(values.shape[1] / algo.negatives))
    size, steps = values.shape[1] // groups, algo.epochs * algo.steps
    groups = min(groups, len(values), algo.sampled // size)

    def shuffled(side, count, step):
        word = int(salt(0, f"sample {side} {step}"))
        stride = next(n for n in range(word // 2**32 % count, 3 * count) if math.gcd(n, count) == 1)
        return (keys(count).argsort().argsort() * stride + word % count) % count

    for step in range(1, steps + 1):
        users, items = map(shuffled, ("users", "items"), values.shape, (step, step))
        sampled = torch.from_numpy(users[:, None] % groups == items // size)
        x, y = (t.clone().requires_grad_() for t in tables)
        scores = units(x) @ units(y).T / algo.temperature
        log_means = ((scores.exp() * sampled).sum(1) / size).log()
        loss = voices @ (algo.push * totals * log_means - (weights * scores).sum(1))
        loss.backward()
        rate = algo.rate * (1 - (step - 1) / steps) ** 2
        for n, gradient in enumerate((x.grad / voices[:, None], y.grad)):
            gradient = gradient * algo.temperature
            squares[n] = 0.98 * squares[n] + 0.02 * gradient.square().sum(1, keepdim=True)
            spread = ((squares[n] + 1e-12) / (1 - 0.98**step)).sqrt()
            tables[n] = units(tables[n] - rate * gradient / spread)
    found = (tables[0] * (totals > 0)[:, None]) @ tables[1].T
    return found.numpy(), (loss / (voices @ totals)).item()


def sgd(values, seen, algo):
    mean, spread = values[seen].mean(), values[seen].std()
    targets = (values - mean) / spread
    bounds = np.array((0, 0.45) if algo.nonnegative else (-0.15, 0.15)) * algo.dim**-0.5
    x, y = initial(values.shape, algo.dim, *bounds)
    b, c = np.zeros(len(x)), np.zeros(len(y))
    squares = [np.full(len(x), 0.3), np.full(len(y), 0.3)]
    u, v = np.nonzero(seen)
    batch_of = np.full(values.shape, -1)
    batch_of[u, v] = (
        uniform_pairs(keys(len(x)), keys(len(y)), u, v, salt(0, "batches")) * algo.batches
    )

    def step(epoch, vectors, biases, squares, errors, others, mask, degrees):
        for row in np.flatnonzero(mask.any(1)):
            count, gradient = mask[row].sum(), errors[row] @ others
            squares[row] += (gradient**2).mean()
            rate = algo.step * (1 - epoch / algo.epochs) / squares[row] ** 0.5
            penalty = algo.reg * count / degrees[row] + algo.penalty_per_edge * count
            vectors[row] = (vectors[row] + rate * gradient) / (1 + rate * penalty)
            if algo.nonnegative:
                vectors[row] = vectors[row].clip(0)
            rate = min(0.005, 0.4 / count)
            biases[row] = (biases[row] + rate * errors[row].sum()) / (
                1 + rate * algo.bias_reg * count / degrees[row]
            )

    for epoch in range(algo.epochs):
        loss = 0
        for batch in range(algo.batches):
            mask = batch_of == batch
            errors, before = (targets - x @ y.T - b[:, None] - c) * mask, x.copy()
            loss += (errors**2).sum() / seen.sum()
            step(epoch, x, b, squares[0], errors, y, mask, seen.sum(1))
            step(epoch, y, c, squares[1], errors.T, before, mask.T, seen.sum(0))
    return mean + spread * (x @ y.T + b[:, None] + c), loss


def nmf(values, seen, algo):
    unit = np.sqrt((values[seen] ** 2).mean())
    targets, cells = values / unit, seen | (algo.missing == "zero")
    size = 2 * np.sqrt(targets[cells].mean() / algo.dim)
    x, y = initial(values.shape, algo.dim, 1e-9, size + 1e-9)
    for _ in range(algo.epochs):
        steps = range(algo.zero_steps if algo.missing == "zero" else 1)
        for _ in steps:
            x *= targets @ y / ((x @ y.T * cells) @ y + algo.penalty(seen.sum(1))[:, None] * x)
        for _ in steps:
            loss = ((targets - x @ y.T)[cells] ** 2).sum() / seen.sum()
            y *= targets.T @ x / ((x @ y.T * cells).T @ x + algo.penalty(seen.sum(0))[:, None] * y)
    return unit * x @ y.T, loss


def svd(values, seen, algo):
    u, s, vt = np.linalg.svd(values)
    top = slice(algo.dim)
    return u[:, top] * s[top] @ vt[top], (s[algo.dim :] ** 2).sum() / seen.sum()
