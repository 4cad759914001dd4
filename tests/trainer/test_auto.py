"""What `algo=auto` makes of a log, and what the metrics then say of it."""

import numpy as np
import pyarrow as pa
import pytest

import grabi
from grabi.comm import Group
from grabi.config.algorithms import Auto
from grabi.config.facts import Facts
from grabi.evaluation import assessment
from support import by_id, ratings, scores, stopped_on_rank

EDGES = ratings(300, 80)
RANDOM, SMALL = np.random.default_rng(0), {"algo.dim": 5}
COUNTS = EDGES.set_column(2, "plays", [RANDOM.lognormal(2, 2, len(EDGES)).round() + 1])


def chosen(values, **keys):
    return grabi.fit(EDGES.set_column(2, "value", [values * 1.0]), **SMALL, **keys).algo


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (EDGES["rating"].to_numpy(), "als"),
        (RANDOM.choice(5, len(EDGES), p=[0.03, 0.02, 0.05, 0.1, 0.8]) + 1, "als"),
        (RANDOM.integers(0, 101, len(EDGES)), "als"),
        (RANDOM.integers(-10, 11, len(EDGES)), "als"),
        (RANDOM.random(len(EDGES)) < 0.1, "als"),
        (COUNTS["plays"].to_numpy(), "ials"),
        (RANDOM.geometric(0.6, len(EDGES)), "ials"),
    ],
    ids=["stars", "mostly five", "percent", "signed", "thumbs", "plays", "quantities"],
)
def test_counts_get_ials_and_ratings_als_with_a_notice(caplog, values, name):
    caplog.set_level("INFO", "grabi")
    algo = chosen(values)
    assert algo.name == name and ("taken for amounts" in caplog.text) == (name == "ials")
    assert algo == grabi.ALS(dim=5) if name == "als" else algo.confidence == "log"


def test_clicks_get_ials_with_options_from_the_degrees(fit):
    dense, sparse = (ratings(300, 80, share).drop_columns("rating") for share in (0.3, 0.02))
    first, second = grabi.fit(dense).algo, grabi.fit(sparse, **SMALL, **{"algo.reg": 2}).algo
    assert (first.name, first.dim, first.epochs) == ("ials", 32, 15)
    assert second.alpha > 2 * first.alpha and second.reg == 2
    assert fit(COUNTS, ranks=3, **SMALL).algo == grabi.fit(COUNTS, **SMALL).algo
    with pytest.raises(grabi.GrabiError, match="no ratings to fit"):
        grabi.fit(dense, grabi.ALS())


@pytest.mark.parametrize("algo", [grabi.ALS(dim=5, reg=3), grabi.Softmax(dim=5, push=1.0)], ids=str)
def test_auto_follows_the_model_that_it_starts_from(tmp_path, algo):
    grabi.fit(COUNTS, algo, out=tmp_path)
    assert grabi.fit(COUNTS, init=tmp_path).algo == algo
    assert grabi.fit(COUNTS, init=tmp_path, **{"algo.epochs": 1}).algo.epochs == 1


def test_auto_follows_a_checkpoint_even_if_it_would_now_choose_otherwise(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("grabi.config.algorithms.auto._LARGE_LOG", 0)
        stopped_on_rank(Group(), 2, EDGES, {"out": tmp_path, **SMALL})
    model = grabi.fit(EDGES, out=tmp_path, **SMALL)
    assert (model.algo, model.summary["resumed_from_epoch"]) == (grabi.ALS(dim=5, cg_steps=2), 2)


def test_a_model_of_ratings_ranks_too_and_says_when_popularity_wins(fit, caplog, monkeypatch):
    popular = RANDOM.random((300, 80)) < np.linspace(0.9, 0.01, 80) ** 3
    users, items = popular.nonzero()
    edges = pa.table({"user": users, "item": items, "rating": 3 + items // 27})
    summary = grabi.fit(edges, grabi.ALS(dim=5), holdout=0.2).summary
    assert (
        summary["metrics"]
        == grabi.fit(edges, grabi.ALS(dim=5), holdout=0.2, k=20).summary["metrics"]
    )
    assert summary["metrics"]["recall@20"] < 0.5 < summary["baseline"]["recall@20"]
    assert "most popular items make better lists" in caplog.text and "ranker=ials" in caplog.text

    monkeypatch.setattr(assessment, "_UNASKED_SCORES", 0)
    monkeypatch.setattr(assessment, "_LEAST_USERS", 100)
    sampled = grabi.fit(edges, grabi.ALS(dim=5), holdout=0.2).summary
    assert 0.3 < sampled["test"]["ranked_share"] < 0.4
    assert 0 < abs(sampled["baseline"]["recall@20"] - summary["baseline"]["recall@20"]) < 0.1


def test_softmax_takes_no_dislike_for_a_positive():
    algo, values = grabi.Softmax(dim=5, epochs=2), EDGES["rating"].to_numpy().copy()
    values[(values == 1) & (EDGES[0].to_numpy() > 0) & (EDGES[1].to_numpy() > 0)] = -3
    mixed = EDGES.set_column(2, "rating", [values])
    with_dislikes, without = (
        grabi.fit(e, algo, dtype="float64", scale="1..5") for e in (mixed, mixed.filter(values > 0))
    )
    np.testing.assert_allclose(scores(with_dislikes), scores(without), atol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(by_id(without, "items")[0], axis=1), 1)


def test_a_large_log_of_ratings_saves_a_step_unless_told_otherwise():
    facts = {"values": "ratings", "has_values": True}
    assert Auto().for_data(Facts(users=1, items=1, **facts | {"edges": 10**6})) == grabi.ALS()
    assert Auto().for_data(Facts(users=1, items=1, **facts | {"edges": 10**7})) == grabi.ALS(
        cg_steps=2
    )
    assert (
        Auto(cg_steps=3).for_data(Facts(users=1, items=1, **facts | {"edges": 10**7}))
        == grabi.ALS()
    )
