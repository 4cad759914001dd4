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


def tag_rows(tags):
    """From a 0/1 table of ids × tags: TF-IDF at length 1, and a 1."""
    rows = tags * (np.log((1 + tags.any(1).sum()) / (1 + tags.sum(0))) + 1)
    return np.c_[rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30), np.ones(len(tags))]


def predicted_by(features, rows, algo):
    """The ridge regression's fit to `rows`, or zeros for a side without features."""
    if features is None:
        return 0 * rows
    system = features.T @ features + algo.feature_reg * np.eye(features.shape[1])
    return features @ np.linalg.solve(system, features.T @ rows)


def als(values, seen, algo, weights=1, features=(None, None)):
    """Returns every pair's prediction, and the last epoch's loss without features."""
    weights = weights * seen
    mean, spread = values[seen].mean(), values[seen].std()
    targets = (values - mean) / spread
    size = algo.dim**-0.5
    x, y = (np.c_[v, np.zeros(len(v))] for v in initial(values.shape, algo.dim, -size, size))

    def penalties(mask):
        return np.array(
            [[algo.reg + algo.reg_per_edge * n] * algo.dim + [algo.bias_reg] for n in mask.sum(1)]
        )

    def solve(rows, others, targets, weights, centres):
        design = np.c_[others[:, :-1], np.ones(len(others))]
        pulls = centres * ([algo.reg] * algo.dim + [algo.bias_reg])
        for row, penalty in enumerate(penalties(weights > 0)):
            weighted = design.T * weights[row]
            wanted = weighted @ (targets[row] - others[:, -1]) + pulls[row]
            rows[row] = np.linalg.solve(weighted @ design + np.diag(penalty), wanted)

    centres = 0 * x, 0 * y
    for _ in range(algo.epochs):
        solve(x, y, targets, weights, centres[0])
        solve(y, x, targets.T, weights.T, centres[1])
        centres = [predicted_by(*pair, algo) for pair in zip(features, (x, y), strict=True)]
    scores = x[:, :-1] @ y[:, :-1].T + x[:, -1:] + y[:, -1]
    paid = (penalties(seen) * x**2).sum() + (penalties(seen.T) * y**2).sum()
    return mean + spread * scores, ((weights * (targets - scores) ** 2).sum() + paid) / seen.sum()


def ials(values, seen, algo, weights=1, features=(None, None)):
    values = values * weights
    strength = np.log1p(abs(values)) if algo.confidence == "log" else abs(values)
    confidence, liked = 1 + algo.alpha * strength, (values > 0) * 1.0
    size = 0.1 * algo.dim**-0.5
    x, y = initial(values.shape, algo.dim, -size, size)
    y *= values.any(0)[:, None]
    penalties = [algo.reg + algo.reg_per_edge * (values != 0).sum(axis) for axis in (1, 0)]

    def solve(rows, others, confidence, liked, penalties, centres):
        for row, penalty in enumerate(penalties):
            weighted = others.T * confidence[row]
            rows[row] = np.linalg.solve(
                weighted @ others + penalty * np.eye(algo.dim),
                weighted @ liked[row] + algo.reg * centres[row],
            )

    centres = 0 * x, 0 * y
    for _ in range(algo.epochs):
        solve(x, y, confidence, liked, penalties[0], centres[0])
        solve(y, x, confidence.T, liked.T, penalties[1], centres[1])
        centres = [predicted_by(*pair, algo) for pair in zip(features, (x, y), strict=True)]
    paid = penalties[0] @ (x**2).sum(1) + penalties[1] @ (y**2).sum(1)
    return x @ y.T, ((confidence * (liked - x @ y.T) ** 2).sum() + paid) / seen.sum()


def softmax(values, seen, algo, weights=1, features=(None, None)):
    """The gradients come from torch's autograd, of the loss as the manual states it."""
    import torch

    weights = torch.from_numpy(np.where(values > 0, np.log1p(abs(values) * weights), 0))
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

    centres = [0 * t for t in tables]
    for step in range(1, steps + 1):
        users, items = map(shuffled, ("users", "items"), values.shape, (step, step))
        sampled = torch.from_numpy(users[:, None] % groups == items // size)
        x, y = (t.clone().requires_grad_() for t in tables)
        scores = units(x) @ units(y).T / algo.temperature
        log_means = ((scores.exp() * sampled).sum(1) / size).log()
        loss = voices @ (algo.push * totals * log_means - (weights * scores).sum(1))
        x_pull, y_pull = ((units(t) * c).sum(1) for t, c in zip((x, y), centres, strict=True))
        (loss - algo.feature_pull * (voices @ x_pull + y_pull.sum()) / algo.temperature).backward()
        rate = algo.rate * (1 - (step - 1) / steps) ** 2
        for n, gradient in enumerate((x.grad / voices[:, None], y.grad)):
            gradient = gradient * algo.temperature
            squares[n] = 0.98 * squares[n] + 0.02 * gradient.square().sum(1, keepdim=True)
            spread = ((squares[n] + 1e-12) / (1 - 0.98**step)).sqrt()
            tables[n] = units(tables[n] - rate * gradient / spread)
            if step % algo.steps == 0:
                predicted = predicted_by(features[n], tables[n].numpy(), algo)
                centres[n] = torch.from_numpy(predicted - predicted.mean(0))
    found = (tables[0] * (totals > 0)[:, None]) @ tables[1].T
    return found.numpy(), (loss / (voices @ totals)).item()


def sgd(values, seen, algo, weights=1):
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

    def step(epoch, vectors, biases, squares, errors, others, masses, degrees):
        mask = masses > 0
        for row in np.flatnonzero(mask.any(1)):
            count, gradient = mask[row].sum(), errors[row] @ others
            squares[row] += (gradient**2).mean()
            rate = algo.step * (1 - epoch / algo.epochs) / squares[row] ** 0.5
            penalty = algo.reg * count / degrees[row] + algo.penalty_per_edge * count
            vectors[row] = (vectors[row] + rate * gradient) / (1 + rate * penalty)
            if algo.nonnegative:
                vectors[row] = vectors[row].clip(0)
            rate = min(0.005, 0.4 / masses[row].sum())
            biases[row] = (biases[row] + rate * errors[row].sum()) / (
                1 + rate * algo.bias_reg * count / degrees[row]
            )

    for epoch in range(algo.epochs):
        loss = 0
        for batch in range(algo.batches):
            mask = batch_of == batch
            errors, masses, before = targets - x @ y.T - b[:, None] - c, mask * weights, x.copy()
            loss += (masses * errors**2).sum() / seen.sum()
            step(epoch, x, b, squares[0], errors * masses, y, masses, seen.sum(1))
            step(epoch, y, c, squares[1], (errors * masses).T, before, masses.T, seen.sum(0))
    return mean + spread * (x @ y.T + b[:, None] + c), loss


def nmf(values, seen, algo, weights=1):
    unit = np.sqrt((values[seen] ** 2).mean())
    targets, cells = values / unit, seen * weights
    if algo.missing == "zero":
        targets, cells = targets * weights, np.ones(values.shape)
    size = 2 * np.sqrt((targets * cells).sum() / cells.sum() / algo.dim)
    pulls = targets * cells
    x, y = initial(values.shape, algo.dim, 1e-9, size + 1e-9)
    for _ in range(algo.epochs):
        steps = range(algo.zero_steps if algo.missing == "zero" else 1)
        for _ in steps:
            x *= pulls @ y / ((x @ y.T * cells) @ y + algo.penalty(seen.sum(1))[:, None] * x)
        for _ in steps:
            loss = (cells * (targets - x @ y.T) ** 2).sum() / seen.sum()
            y *= pulls.T @ x / ((x @ y.T * cells).T @ x + algo.penalty(seen.sum(0))[:, None] * y)
    return unit * x @ y.T, loss


def svd(values, seen, algo, weights=1):
    u, s, vt = np.linalg.svd(values * weights)
    top = slice(algo.dim)
    return u[:, top] * s[top] @ vt[top], (s[algo.dim :] ** 2).sum() / seen.sum()
