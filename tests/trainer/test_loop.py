"""Validation, early stopping and metrics."""

import numpy as np
import pyarrow as pa
import pytest

import grabi
from grabi.evaluation.metrics import per_user
from support import dense, ratings, scores

EDGES = ratings(120, 60)
OVERFITTING = {"dim": 5, "reg": 0.01, "reg_per_edge": 0}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("kind", "metric", "pick"), [(grabi.ALS, "rmse", np.argmin), (grabi.IALS, "ndcg@20", np.argmax)]
)
@pytest.mark.slow
def test_early_stopping_saves_the_best_epoch(fit, tmp_path, kind, metric, pick, ranks):
    keys = {"ranks": ranks, "validation": 0.2}
    summary = fit(EDGES, kind(epochs=200, **OVERFITTING), patience=3, out=tmp_path, **keys).summary
    best = pick([epoch["validation"][metric] for epoch in summary["epochs"]]) + 1
    assert (summary["best_epoch"], len(summary["epochs"])) == (best, best + 3)
    stopped_there = fit(EDGES, kind(epochs=best, **OVERFITTING), **keys)
    assert (scores(grabi.load(tmp_path)) == scores(stopped_there)).all()


def test_test_edges_never_steer_training():
    algo = grabi.ALS(epochs=50, **OVERFITTING)
    first, second = (grabi.fit(EDGES, algo, patience=2, test=ratings(seed=seed)) for seed in (1, 2))
    assert (scores(first) == scores(second)).all()
    assert first.summary["metrics"] != second.summary["metrics"]


def test_one_hit_at_rank_two():
    (sums,) = per_user(np.array([[False, True, False]]), relevant=np.array([2]), k=3)
    assert sums == pytest.approx([1 / 2, 1 / 3, 0.387, 1 / 4], abs=5e-4)


@pytest.mark.parametrize("ranks", [1, 3])
def test_ranking_metrics_match_a_brute_force_count(fit, ranks):
    clicks = EDGES.drop_columns("rating")
    held = (np.arange(len(clicks)) % 5 == 3) & (clicks["user"].to_numpy() > 0)
    strangers = pa.table({"user": [500, 3], "item": [0, 500]})
    test = pa.concat_tables([clicks.filter(held), strangers])
    model = fit(clicks.filter(~held), grabi.IALS(dim=5), test=test, k=7, ranks=ranks)

    seen, wanted = dense(clicks.filter(~held))[1], dense(test)[1]
    rows, shown = [], set()
    for user in np.flatnonzero(wanted.any(1)):
        worth = np.where(seen[user], -np.inf, scores(model)[user]) if user < 120 else seen.sum(0)
        top = sorted(range(60), key=lambda item: (-worth[item], str(item)))[:7]
        hits, relevant = wanted[user, top], wanted[user].sum()
        gains = 1 / np.log2(np.arange(2, 9))
        precisions = [hits[: rank + 1].mean() for rank in range(7) if hits[rank]]
        rows.append(
            [
                hits.sum() / relevant,
                hits.mean(),
                hits @ gains / gains[:relevant].sum(),
                sum(precisions) / min(relevant, 7),
            ]
        )
        shown |= set(top)
    names = [f"{name}@7" for name in ("recall", "precision", "ndcg", "map", "coverage")]
    assert [model.summary["metrics"][name] for name in names] == pytest.approx(
        [*np.mean(rows, 0), len(shown) / 60]
    )
