"""Degenerate and extreme input."""

import os
import pkgutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import grabi
import reference
from grabi import GrabiError
from grabi.native.row_vectors import REGISTER_LANES
from support import by_id, dense, ratings, rms, scores, table_of

ITERATIVE = {
    "als": grabi.ALS(),
    "ials": grabi.IALS(),
    "sgd": grabi.SGD(),
    "nonnegative": grabi.SGD(nonnegative=True),
    "nmf": grabi.NMF(),
    "topics": grabi.NMF(missing="zero"),
}
EVERY = ITERATIVE | {"svd": grabi.SVD()}
RATINGS = ("als", "sgd", "nonnegative", "nmf")
both_kernels = pytest.mark.parametrize("kernels", ["numba", "torch"])


def with_values(edges, values):
    return edges.set_column(2, "rating", pa.array(values))


def unpenalized(algo):
    return replace(
        algo, **{key: 0 for key in ("reg", "reg_per_edge", "bias_reg") if key in algo.names()}
    )


@both_kernels
@pytest.mark.parametrize("name", ITERATIVE)
def test_singular_systems_are_solved(name, kernels):
    """Scores are unclipped: predictions of ratings that are all 1 would be 1 for any vectors."""
    algo = replace(ITERATIVE[name], dim=15)
    lonely = np.r_[dense(ratings())[0], 5 * np.eye(1, 25)]
    long = replace(algo, epochs=200, **({"batches": 2} if hasattr(algo, "batches") else {}))
    identity, fitted, ones, alone = (
        scores(grabi.fit(table_of(matrix), options, kernels=kernels))
        for matrix, options in [
            (np.eye(10), algo),
            (np.eye(10), unpenalized(algo)),
            (np.ones((2, 2)), long),
            (lonely, unpenalized(algo)),
        ]
    )
    assert all(np.isfinite(found).all() for found in (identity, fitted, ones, alone))
    np.testing.assert_allclose(fitted.diagonal(), 1, atol=0.03 if name == "nonnegative" else 0.005)
    # With confidence 16 and a penalty of 30 on each of two rows, ials settles at 1 − 30/32.
    np.testing.assert_allclose(ones, {"ials": 1 / 16, "nmf": 0.984}.get(name, 1), atol=0.005)
    assert alone[-1, 0] == pytest.approx(1 if name == "ials" else 5, abs=0.25)


def wild(name, kind):
    edges = ratings(300, 80)
    stars = edges["rating"].to_numpy()
    if kind == "heavy tail":
        return with_values(edges, np.where(np.arange(len(edges)) % 900 == 7, 1e5 * stars, 1))
    return with_values(edges, 5 * (stars - 3) + (10 if name in ("nmf", "topics") else 0))


def has_learned(name, edges, model):
    (values, seen), found = dense(edges), scores(model)
    if name == "ials":
        return found[values > 0].mean() > found[values <= 0].mean() + 0.05
    if name in RATINGS:
        return rms(model.predict(edges[0], edges[1]) - edges[2]) < 0.7 * values[seen].std()
    least = np.sqrt(np.square(np.linalg.svd(values)[1][model.algo.dim :]).sum() / values.size)
    return rms(found - values) < 1.15 * least + 0.01 * rms(values)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("kind", ["heavy tail", "signed"])
def test_the_defaults_converge_on_any_scale(name, kind, monkeypatch):
    edges = wild(name, kind)
    model = grabi.fit(edges, EVERY[name])
    losses = [epoch["loss"] for epoch in model.summary["epochs"]]
    rounding = 1e-6 * np.square(edges[2]).mean() if name == "svd" else 0
    assert losses[-1] <= min(losses) + 0.02 * abs(losses[0]) + rounding
    assert has_learned(name, edges, model)

    if name != "svd":  # which has no model before its first epoch
        monkeypatch.setattr(pkgutil.resolve_name(model.algo.solver), "epoch", lambda *_: 0.0)
        assert not has_learned(name, edges, grabi.fit(edges, EVERY[name]))


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("algo", "advice"),
    [
        (grabi.SGD(dim=5, rate=1e4, reg=0, reg_per_edge=0), "Lower algo.rate"),
        (grabi.IALS(dim=5, alpha=1e37), "algo.alpha"),
    ],
)
@pytest.mark.slow
def test_a_diverging_run_stops_at_once_and_saves_nothing(fit, tmp_path, algo, advice, ranks):
    with pytest.raises(GrabiError, match=f"diverged in epoch 1,.*{advice}"):
        fit(ratings(), algo, ranks=ranks, out=tmp_path / "model")
    assert not (tmp_path / "model").exists()


@both_kernels
@pytest.mark.parametrize("name", RATINGS)
def test_a_rating_of_zero_is_an_observation(name, kernels):
    edges = ratings()
    zeroed = with_values(edges, np.where(edges["user"].to_numpy() == 0, 0, edges["rating"]))
    model = grabi.fit(zeroed, replace(ITERATIVE[name], dim=5, epochs=100), kernels=kernels)
    assert model.summary["data"]["edges"] == len(edges)
    assert np.isfinite(scores(model)).all()
    assert model.predict(0, range(25)).mean() < 1


@pytest.mark.parametrize("name", EVERY)
def test_values_that_are_all_zero(name):
    edges = ratings()
    model = grabi.fit(with_values(edges, np.zeros(len(edges))), replace(EVERY[name], dim=5))
    # Predictions are clipped to 0 whatever the vectors are. sgd shrinks its own only slowly.
    assert np.abs(scores(model)).max() < (1e-3 if isinstance(EVERY[name], grabi.SGD) else 1e-6)


@pytest.mark.parametrize("missing", ["ignore", "zero"])
def test_nmf_refuses_negative_values(missing):
    with pytest.raises(GrabiError, match=r"not negative, and the data has -2"):
        grabi.fit(table_of(np.array([[1.0, -2], [3, 4]])), grabi.NMF(missing=missing))


@both_kernels
def test_ials_takes_negatives_as_dislikes_and_zeros_as_blanks(kernels):
    edges = ratings()
    values = np.choose(np.arange(len(edges)) % 7, [-5, 0, 1, 1, 2, 2, 3]) * 1.0
    values[edges["item"].to_numpy() == 24] = 0
    mixed = with_values(edges, values)
    algo = grabi.IALS(dim=5, alpha=2, reg=1, reg_per_edge=0.1, epochs=2, cg_steps=20)
    model = grabi.fit(mixed, algo, kernels=kernels)
    np.testing.assert_allclose(scores(model), reference.ials(*dense(mixed), algo)[0], atol=1e-3)
    without = grabi.fit(mixed.filter(values != 0), algo, kernels=kernels)
    pairs = edges["user"], edges["item"]
    np.testing.assert_allclose(model.predict(*pairs), without.predict(*pairs), atol=1e-4)


@both_kernels
@pytest.mark.parametrize(
    "matrix",
    [np.eye(40), np.eye(5), np.ones((6, 9)), np.ones((9, 6)), np.kron(np.eye(8), np.ones((3, 5)))],
    ids=["identity", "all of it", "rank 1, wide", "rank 1, tall", "equal blocks"],
)
def test_svd_with_equal_or_zero_singular_values(matrix, kernels):
    model = grabi.fit(table_of(matrix), grabi.SVD(dim=5), kernels=kernels)
    (users, _), (items, _) = by_id(model, "users"), by_id(model, "items")
    expected = np.linalg.svd(matrix)[1][:5]
    np.testing.assert_allclose(model.summary["singular_values"], expected, atol=2e-3 * expected[0])
    np.testing.assert_allclose(items.T @ items, np.eye(5), atol=1e-4)
    np.testing.assert_allclose(users.T @ users, np.diag(expected**2), atol=1e-3)


def test_svd_keeps_weak_directions_beside_a_dominant_one():
    matrix = 80 + np.random.default_rng(0).normal(size=(300, 200))
    found = grabi.fit(table_of(matrix), grabi.SVD(dim=5)).summary["singular_values"]
    assert found == pytest.approx(np.linalg.svd(matrix)[1][:5], rel=0.01)


def test_svd_refuses_more_values_than_there_are():
    with pytest.raises(GrabiError, match=r"algo.dim=15 exceeds the 10 users"):
        grabi.fit(table_of(np.eye(10)), grabi.SVD(dim=15))


def test_svd_fixes_its_signs_and_says_when_it_stops_short(caplog):
    edges = ratings(300, 80)
    first, second = (
        by_id(grabi.fit(edges, grabi.SVD(dim=3, tol=1e-9), seed=s, dtype="float64"), "items")[0]
        for s in (1, 2)
    )
    np.testing.assert_allclose(first, second, atol=1e-6)
    assert (first[:, 0] > 0).all() and not caplog.text
    grabi.fit(edges, grabi.SVD(dim=5, tol=1e-9, epochs=1))
    assert "stopped short" in caplog.text


@pytest.mark.slow
def test_kernels_for_a_cpu_without_avx_512():
    if REGISTER_LANES == 8:
        pytest.skip("this CPU has none, so all other tests run those kernels")
    files = ("trainer/test_contract.py", "kernels/test_backends.py")
    training = "als-1-1-numba or sgd-1-1-numba"
    kernels = "((top_k or softmax_sums) and numba) or square or any_width or 64-700-1.0-8.0"
    tests = ("-q", "-p", "no:xdist", *files, "-k", f"{training} or {kernels}")
    settings = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
    subprocess.run(
        [sys.executable, "-m", "pytest", *tests],
        cwd=Path(__file__).parents[1],
        env=settings,
        check=True,
    )


def test_pair_keys_past_two_to_the_31():
    users = np.arange(70_000)  # 70,000² pairs
    edges = pa.table({"user": np.r_[users, users], "item": np.r_[users, users[::-1]]})
    assert grabi.fit(edges, grabi.IALS(dim=5, epochs=1)).summary["data"]["edges"] == 140_000
    assigned = grabi.cut(edges["user"], edges["item"], 8, "bicut")
    assert (assigned[:70_000] == assigned[70_000:]).all()
