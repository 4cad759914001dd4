"""`bayes`: its draws, its layouts, and its uncertainty."""

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi.cli.config import run_jobs
from grabi.trainer.algorithms.bayes import BayesSolver
from grabi.trainer.algorithms.bayes.mean import RunningMean
from support import TRITON_DEVICE, dense, ratings, rms, scores, stopped_on_rank

EDGES = ratings()
SHORT = grabi.Bayes(dim=5, epochs=3, prior_steps=2)
EXACT = {"kernels": "torch", "device": "cpu", "dtype": "float64"}
TAGS = {"item": range(25), "tag": [*"abcde"] * 5}
WEIGHTED = EDGES.append_column("w", [1.0 + np.arange(len(EDGES)) % 3])


def by_user_id(side, table):
    return table.numpy()[np.argsort(side.directory.fetch_typed_ids(side.numbers))]


def test_the_draws_of_a_row_have_its_exact_posterior(monkeypatch):
    found = {}

    def draw_often(solver, number):
        users, items = solver.grid.sides
        y, prior = solver.factors["items"], users.zeros().new_tensor([[0.5, -1, 0.2], [2, 5, 3]])
        y.biases.copy_(y.vectors[:, 0] ** 2)
        draws = []
        for sweep in range(500):
            solver.draw_rows(users, items, prior[0].expand(40, 3), prior[1], 0.3, sweep)
            draws.append(by_user_id(users, solver._rows(users)))
        found.update(draws=np.array(draws), y=by_user_id(items, solver._rows(items)))
        found["scale"] = solver.scale
        return 0.0

    monkeypatch.setattr(BayesSolver, "epoch", draw_often)
    grabi.fit(WEIGHTED, grabi.Bayes(dim=2, epochs=1, cg_steps=3), weight="w", **EXACT)
    weights, y = dense(WEIGHTED.drop_columns("rating"))[0], found["y"]
    targets, design = found["scale"].standardized(dense(EDGES)[0]), np.c_[y[:, :2], np.ones(25)]
    whitened = []
    for user, own in enumerate(weights / 0.3):
        precision = design.T * own @ design + np.diag([2, 5, 3])
        mean = np.linalg.solve(precision, design.T * own @ (targets[user] - y[:, 2]) + [1, -5, 0.6])
        whitened.append((found["draws"][:, user] - mean) @ np.linalg.cholesky(precision))
    assert abs(np.mean(whitened, 1)).max() < 4 / 500**0.5
    np.testing.assert_allclose(np.cov(np.concatenate(whitened).T), np.eye(3), atol=0.04)


def test_the_model_is_the_mean_of_the_draws_where_its_columns_can_hold_that(monkeypatch):
    draws, add = [], RunningMean.add

    def noting(mean, draw, share):
        solver = solvers[0]
        x, y = (by_user_id(side, solver._rows(side)) for side in solver.grid.sides)
        draws.append(solver._standard.restored(x[:, :-1] @ y[:, :-1].T + x[:, -1:] + y[:, -1]))
        add(mean, draw, share)

    solvers, epoch = [], BayesSolver.epoch
    monkeypatch.setattr(BayesSolver, "epoch", lambda s, n: solvers.append(s) or epoch(s, n))
    monkeypatch.setattr(RunningMean, "add", noting)
    model = grabi.fit(ratings(12, 5), grabi.Bayes(dim=5, epochs=8), **EXACT)
    np.testing.assert_allclose(scores(model), np.mean(draws[2:], 0), atol=1e-4)


@pytest.mark.parametrize("kernels", ["float64", "numba"])
@pytest.mark.parametrize(("layers", "shards"), [(1, 3), (2, 2), (4, 1)])
def test_the_first_sweeps_are_the_same_on_any_layout(fit, layers, shards, kernels):
    job, keys = (WEIGHTED, SHORT), {"weight": "w", "item_features": TAGS}
    layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi"}
    one = fit(*job, **keys, **EXACT)
    many = fit(*job, **keys, **layout, **(EXACT if kernels == "float64" else {}))
    tolerance = 1e-7 if kernels == "float64" else 2e-3
    np.testing.assert_allclose(scores(many), scores(one), atol=tolerance)
    np.testing.assert_allclose(many.uncertainty(EDGES), one.uncertainty(EDGES), atol=2e-3)
    assert rms(scores(one) - scores(fit(*job, weight="w", **EXACT))) > 0.01


@pytest.mark.parametrize(("layers", "shards"), [(1, 4), (2, 2), (4, 1)])
def test_it_sends_the_bytes_that_were_predicted(fit, layers, shards):
    layout = {"ranks": 4, "layers": layers, "partition": "grabi"}
    summary = fit(ratings(600, 300, 0.05), SHORT, epochs=2, **layout).summary
    sent = [epoch["bytes_sent"] for epoch in summary["epochs"]]
    assert sent == pytest.approx([summary["layout"]["predicted_bytes_per_epoch"]] * 2, rel=0.02)


@pytest.mark.slow
def test_tritons_kernels_take_the_same_sweep():
    pytest.importorskip("triton")
    job = ratings(8, 6), grabi.Bayes(dim=5, epochs=1, prior_steps=1)
    found = grabi.fit(*job, kernels="triton", device=TRITON_DEVICE)
    np.testing.assert_allclose(scores(found), scores(grabi.fit(*job)), atol=2e-3)


def test_a_stopped_run_resumes_to_the_bit(tmp_path):
    keys = {"algo": SHORT, "epochs": 8, "item_features": TAGS}
    assert stopped_on_rank(grabi.comm.ALONE, 5, EDGES, keys | {"out": tmp_path})
    resumed, whole = grabi.fit(EDGES, out=tmp_path, **keys), grabi.fit(EDGES, **keys)
    assert resumed.summary["resumed_from_epoch"] == 5 and (scores(resumed) == scores(whole)).all()
    assert (resumed.uncertainty(EDGES) == whole.uncertainty(EDGES)).all()


@pytest.fixture(scope="module")
def planted():
    """The users 0 and 110 to 119 rate erratically, and user 1 has rated only two items."""
    log = ratings(120, 40, 0.6).to_pandas()
    are_erratic = (log.user == 0) | (log.user >= 110)
    log.loc[are_erratic, "rating"] = np.random.default_rng(0).choice([1, 5], are_erratic.sum())
    log = log.drop(log.index[log.user == 1][2:])
    return log, grabi.fit(log, grabi.Bayes(dim=5, epochs=40))


def test_uncertainty_is_larger_for_erratic_rare_and_unknown_ids(planted, tmp_path, monkeypatch):
    log, model = planted
    usual = model.uncertainty(range(2, 110), 5)
    erratic, rare, unknown = model.uncertainty([0, 1, 999], 5)
    assert min(erratic, rare) > usual.max() and unknown > rare
    assert model.uncertainty(2, 999) > usual[0]

    monkeypatch.chdir(tmp_path)
    model.save("m")
    log.to_csv("log.csv", index=False)
    run_jobs("predict", ["model=m", "data.path=log.csv", "uncertainty=true", "out=p.parquet"])
    assert (pd.read_parquet("p.parquet").uncertainty == model.uncertainty(log)).all()
    with pytest.raises(grabi.GrabiError, match="als has no uncertainty"):
        grabi.fit(log, "als", dim=5, epochs=1).uncertainty(1, 1)


@pytest.mark.parametrize("epochs", [0, 3])
def test_it_takes_updates_and_histories_and_explains(planted, epochs):
    log, model = planted
    twin = log[log.user == 7].assign(user=500)
    new = model.update(twin, epochs)
    assert np.corrcoef(*(new.predict(user, range(40)) for user in (7, 500)))[0, 1] > 0.9
    assert rms(scores(new)[2:120] - scores(model)[2:]) < 0.15 and new.uncertainty(500, 5) > 0
    reasons = model.recommend(history=twin, k=1, because=40).to_pandas()
    base = model._trained.family.scale.mean + reasons.bias[0]
    assert base + reasons.amount.sum() == pytest.approx(reasons.score[0], abs=1e-3)


def test_auto_names_it_for_ratings_alone(caplog):
    caplog.set_level("INFO", "grabi")
    grabi.fit(EDGES, dim=5, epochs=1, value="none")
    assert "bayes" not in caplog.text
    assert grabi.fit(EDGES, dim=5, epochs=1).algo.name == "als" and "algo=bayes" in caplog.text


@pytest.mark.parametrize("ranks", [1, 3])
def test_biases_follow_the_latest_ratings_when_the_test_is_by_time(fit, ranks):
    log = EDGES.to_pandas().assign(time=np.random.default_rng(0).permutation(len(EDGES)))
    keys = {"split": "last", "refit": True, "ranks": ranks}
    drifting, still = fit(log, SHORT, **keys), fit(log, SHORT, drift=False, **keys)
    weights = 0.5 ** (log.groupby("user").time.rank(ascending=False) / 3)
    errors = weights * (log.rating - still.predict(log))
    shifts = errors.groupby(log.user).sum() / (weights.groupby(log.user).sum() + 2)
    np.testing.assert_allclose((scores(drifting) - scores(still))[:, 0], shifts, atol=1e-4)
    assert not fit(log, SHORT).algo.drift
    again = grabi.fit(log, init=drifting, epochs=1)
    assert rms(scores(again) - scores(drifting)) < 0.05
    np.testing.assert_allclose(again.uncertainty(log), drifting.uncertainty(log), rtol=0.03)
