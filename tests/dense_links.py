"""Links and their scores on dense matrices, written from docs/links.md alone.

`strengths` and `times` are users × items. No user may have more items than the window or the
history holds, because grabi would then sample by a hash.
"""

import itertools

import numpy as np

DAY = 86_400


def halved(seconds, duration):
    return 0.5 ** (seconds / DAY / float(duration[:-1])) if duration else np.ones_like(seconds)


def table(strengths, times, o):
    aged = halved(times.max() - times, o.half_life)
    popularity, links = (strengths * aged).sum(0).clip(1), np.zeros((len(times.T),) * 2)
    for s, t, age in zip(strengths, times, aged, strict=True):
        own = np.flatnonzero(s)
        place = {i: (t[own] < t[i]).sum() + (t[own] == t[i]).sum() / 2 for i in own}
        for i, j in itertools.permutations(own, 2):
            weight = (s[i] * s[j]) ** 0.5 * age[i] * len(own) ** -o.user_damping
            weight *= (1 + o.backward) / 2 if t[i] == t[j] else 1 if t[j] > t[i] else o.backward
            weight *= o.fade ** max(abs(place[j] - place[i]) - 1, 0)
            links[i, j] += weight
    links *= popularity[:, None] ** -o.source_damping * popularity**-o.target_damping
    links[links < np.sort(links)[:, -min(o.per_item, len(links)), None]] = 0
    return (links / links.max(1)[links.any(1)].mean()) ** o.power


def voters(strengths, times, o):
    weights = np.zeros(times.shape)
    for w, s, t in zip(weights, strengths, times, strict=True):
        for i in (own := np.flatnonzero(s)):
            later_baskets = len({*t[own][t[own] > t[i]]})
            w[i] = s[i] * (1 + later_baskets) ** -o.recency
            w[i] *= halved(t[own].max() - t[i], o.history_half_life)
        if w.any():
            w /= w.max() * (w.sum() / w.max()) ** o.history_damping
    return weights


def scores(x, y, strengths, times, o, weights=None):
    """Each user's score for each item. `weights` stands for the voters of other users."""
    weights, likes = voters(strengths, times, o) if weights is None else weights, strengths > 0
    typical_norm = np.average(np.linalg.norm(y, axis=1), weights=likes.sum(0))
    queries = (_unit(x) + o.lean * _unit(weights @ y)) / typical_norm
    trend = np.log1p((strengths * halved(times.max() - times, o.trend_half_life)).sum(0))
    return queries @ y.T + o.popularity * trend + o.weight * weights @ table(strengths, times, o)


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)
