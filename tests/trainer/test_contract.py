"""What every algorithm promises: the dense reference's model, on any layout and kernels."""

from dataclasses import replace

import numpy as np
import pytest

import grabi
import reference
from cases import CASES, inexact
from support import dense, ratings, rms, scores

EDGES = ratings()
LAYOUTS = [(1, 1), (1, 3), (2, 2), (4, 1)]  # L × P
KERNELS = {
    "float64": ({"kernels": "torch", "device": "cpu", "dtype": "float64"}, 1e-8),
    "float32": ({"kernels": "torch", "device": "cpu"}, 2e-3),
    "numba": ({"kernels": "numba"}, 2e-3),
}


@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize(("layers", "shards"), LAYOUTS)
@pytest.mark.parametrize("case", CASES)
def test_matches_the_dense_reference(fit, case, layers, shards, kernels):
    (algo, solve), (keys, tolerance) = CASES[case], KERNELS[kernels]
    layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi", "whole": "off"}
    model = fit(EDGES, algo, **layout, **keys)
    expected, loss = solve(*dense(EDGES), algo)

    np.testing.assert_allclose(scores(model), expected, atol=tolerance, rtol=0)
    last, layout = model.summary["epochs"][-1], model.summary["layout"]
    assert last["loss"] == pytest.approx(loss, abs=tolerance)
    assert (layout["layers"], layout["shards"]) == (layers, shards)


@pytest.mark.parametrize("kernels", ["float64", "numba"])
@pytest.mark.parametrize(("layers", "shards"), LAYOUTS)
@pytest.mark.parametrize("case", CASES)
def test_weighted_edges_match_the_dense_reference(fit, case, layers, shards, kernels):
    (algo, solve), (keys, tolerance) = CASES[case], KERNELS[kernels]
    random, kinds = np.random.default_rng(0), {"view": 0.5, "cart": 1, "buy": 3}
    events, days = random.choice([*kinds], len(EDGES)), random.integers(0, 3, len(EDGES))
    log = EDGES.append_column("event", [events]).append_column("time", [10**9 - 86_400 * days])
    weights = dense(EDGES.set_column(2, "weight", [[*map(kinds.get, events)] / 2.0**days]))[0]

    layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi"}
    model = fit(log, algo, weights=kinds, half_life="1d", **layout, **keys)
    expected, loss = solve(*dense(EDGES), algo, weights)
    np.testing.assert_allclose(scores(model), expected, atol=max(tolerance, 1e-7), rtol=0)
    assert model.summary["epochs"][-1]["loss"] == pytest.approx(loss, abs=max(tolerance, 1e-7))


@pytest.mark.parametrize("kernels", ["float64", "numba"])
@pytest.mark.parametrize(("layers", "shards"), LAYOUTS)
@pytest.mark.parametrize("case", ["als", "ials", "softmax"])
def test_features_match_the_dense_reference(fit, case, layers, shards, kernels):
    (algo, solve), (keys, tolerance) = CASES[case], KERNELS[kernels]
    tags = [np.random.default_rng(count).random((count, 3)) < 0.4 for count in (40, 25)]
    users, items = (dict(zip(("id", "tag"), np.nonzero(some), strict=True)) for some in tags)

    layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi"}
    model = fit(EDGES, algo, user_features=users, item_features=items, **layout, **keys)
    expected, _ = solve(*dense(EDGES), algo, features=[*map(reference.tag_rows, tags)])
    np.testing.assert_allclose(scores(model), expected, atol=tolerance, rtol=0)
    assert rms(expected - solve(*dense(EDGES), algo)[0]) > 5 * 2e-3


@pytest.mark.parametrize(("layers", "shards"), [(1, 4), (2, 2), (4, 1)])
@pytest.mark.parametrize("case", CASES)
def test_sends_the_bytes_that_were_predicted(fit, case, layers, shards):
    algo = inexact(case, epochs=2)
    summary = fit(ratings(600, 300, 0.05), algo, ranks=4, layers=layers, partition="grabi").summary
    predicted = summary["layout"]["predicted_bytes_per_epoch"]
    assert [epoch["bytes_sent"] for epoch in summary["epochs"]] == pytest.approx(
        [predicted] * 2, rel=0.02
    )


@pytest.mark.parametrize("kernels", ["float64", "numba"])
@pytest.mark.parametrize("whole", [8, 1000])
@pytest.mark.parametrize("case", ["als", "ials"])
def test_whole_vertices_change_the_traffic_and_not_the_model(fit, case, whole, kernels):
    (algo, solve), (keys, tolerance) = CASES[case], KERNELS[kernels]
    model = fit(EDGES, algo, ranks=3, partition="random", whole=whole, **keys)
    expected, loss = solve(*dense(EDGES), algo)
    np.testing.assert_allclose(scores(model), expected, atol=tolerance, rtol=0)
    last, layout = model.summary["epochs"][-1], model.summary["layout"]
    assert last["loss"] == pytest.approx(loss, abs=tolerance)
    assert (layout["whole"], layout["predicted_bytes_per_epoch"]) == (whole, last["bytes_sent"])


@pytest.mark.parametrize("keys", [{"whole": "off"}, {"layers": 2}, {}], ids=str)
@pytest.mark.parametrize("case", ["als", "ials", "sgd", "nmf"])
@pytest.mark.slow
def test_a_16_bit_wire_sends_less_and_changes_little(fit, case, keys):
    job = (ratings(600, 300, 0.05), CASES[case][0])
    layout = {"ranks": 4, "layers": 1, "partition": "bicut", **keys}
    full, half = (fit(*job, network={"wire": wire}, **layout) for wire in ("full", "bfloat16"))
    sent = [model.summary["epochs"][-1]["bytes_sent"] for model in (full, half)]
    assert sent[1] == pytest.approx(half.summary["layout"]["predicted_bytes_per_epoch"], rel=0.02)
    assert sent[1] < sent[0]
    assert 0 < rms(scores(half) - scores(full)) < 0.02


@pytest.mark.parametrize(("layers", "shards"), LAYOUTS)
def test_softmax_in_16_bit_integers_matches_the_dense_reference(fit, layers, shards):
    algo, solve = CASES["softmax"]
    layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi"}
    rounded, plain = (
        scores(fit(EDGES, replace(algo, products=products), kernels="numba", **layout))
        for products in ("int16", "float32")
    )
    np.testing.assert_allclose(rounded, solve(*dense(EDGES), algo)[0], atol=2e-3, rtol=0)
    assert (rounded != plain).any()


def test_wide_rows_are_solved_in_the_gram_matrixs_eigenbasis():
    edges, algo = ratings(100, 80), grabi.IALS(dim=65, epochs=2, alpha=1)
    fused, general = (grabi.fit(edges, algo, **KERNELS[name][0]) for name in ("numba", "float64"))
    np.testing.assert_allclose(scores(fused), scores(general), atol=1e-4)


@pytest.mark.parametrize("steps", [1, 2, 3])
@pytest.mark.parametrize("case", ["als", "ials"])
def test_the_fused_solver_takes_the_general_paths_steps(case, steps):
    algo = replace(CASES[case][0], epochs=2, cg_steps=steps)
    fused, general = (grabi.fit(EDGES, algo, **KERNELS[name][0]) for name in ("numba", "float64"))
    np.testing.assert_allclose(scores(fused), scores(general), atol=1e-4)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_same_seed_and_layout_give_the_same_bits_in_any_row_order(fit, case):
    shuffled = EDGES.take(np.random.default_rng(1).permutation(len(EDGES)))
    first, second, reseeded = (
        scores(fit(edges, inexact(case), ranks=4, layers=2, partition="grabi", seed=seed))
        for edges, seed in ((EDGES, 0), (shuffled, 0), (EDGES, 1))
    )
    assert (first == second).all()
    assert (first != reseeded).any()


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_more_ranks_than_users_leaves_shards_empty(fit, case, layers):
    edges, algo = ratings(users=2, items=2), replace(CASES[case][0], dim=2)
    keys = {"dtype": "float64", "test": edges.slice(0, 1), "partition": "bicut"}
    three_shards = {"ranks": 3 * layers, "layers": layers}
    one, many = fit(edges, algo, **keys), fit(edges, algo, **three_shards, **keys)
    np.testing.assert_allclose(scores(many), scores(one), atol=1e-8)
    assert many.summary["metrics"] == pytest.approx(one.summary["metrics"])
    np.testing.assert_allclose(scores(fit(edges, algo, **three_shards)), scores(one), atol=2e-3)
