"""Recommendations, neighbours, fold-in and warm starts."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import grabi
from cases import CASES
from grabi.kernels.cpu.scorer import CpuScorer
from grabi.models.files import read_model
from grabi.serving.recommender import Recommender
from grabi.serving.request import Request
from grabi.storage.files import Location
from support import by_id, dense, ratings, rms, scores, table_of

EDGES = ratings(120, 60)
SEEN = dense(EDGES)[1]


@pytest.fixture(scope="module")
def model():
    return grabi.fit(EDGES, grabi.ALS(dim=5, reg=0.3))


def lists(table):
    frame = table.to_pandas()
    return frame.groupby(frame.columns[0], sort=False)[frame.columns[1]].agg(list).to_dict()


def best(worth, barred, k):
    return {
        row: found
        for row in range(len(worth))
        if (found := [n for n in np.argsort(-worth[row]) if not barred[row, n]][:k])
    }


def test_recommendations_equal_a_brute_force_ranking_of_unclipped_scores(model):
    table = model.recommend(k=4)
    assert table.column_names == ["user", "item", "rank", "score"]
    assert lists(table) == best(scores(model), SEEN, 4)
    assert table["rank"].to_pylist()[:5] == [1, 2, 3, 4, 1]
    np.testing.assert_allclose(
        table["score"], scores(model)[table["user"], table["item"]], atol=1e-5
    )
    assert max(table["score"].to_pylist()) > 5 == model.predict(table["user"], table["item"]).max()
    assert lists(model.recommend_users(k=3)) == best(scores(model).T, SEEN.T, 3)


def test_allow_deny_and_keep_seen(model):
    barred = np.tile(~np.isin(np.arange(60), [1, 2, 4]), (120, 1))
    keys = {"allow": [1, "2", 3, 4, "unknown"], "deny": [3]}
    assert lists(model.recommend(k=2, **keys)) == best(scores(model), barred | SEEN, 2)
    assert lists(model.recommend(k=2, keep_seen=True, **keys)) == best(scores(model), barred, 2)
    assert list(lists(model.recommend(["7", 3]))) == [7, 3]
    assert len(model.recommend(allow=[])) == len(model.recommend([])) == 0


def test_ids_in_any_python_form(model, caplog):
    expected = model.predict([3, 4], 5).tolist()
    for users in (
        np.array([[3], [4]]),
        pd.DataFrame({"u": [3, 4]}),
        [3.0, "4"],
        (n for n in (3, 4)),
    ):
        assert model.predict(users, np.array(5)).tolist() == expected
    for users in (np.ones((2, 2)), [[3], "4"], "\ud800", [3, None]):
        with pytest.raises(grabi.GrabiError):
            model.predict(users, 5)
    assert not caplog.text
    model.predict("new", 5), model.recommend(3, deny=["blocked"])
    assert "1 pairs have" in caplog.text and "1 of the ids in deny" in caplog.text


def test_a_short_list_is_not_padded():
    edges = table_of(np.array([[1.0, 1, 1, 1, 0], [0, 0, 0, 1, 1]]))
    unknown = {"user": [0], "item": [9], "value": [1]}
    model = grabi.fit(edges, grabi.IALS(dim=5), test=unknown, k=3)
    assert lists(model.recommend(0, k=3)) == {0: [4]}
    assert model.summary["metrics"]["recall@3"] == 0


@pytest.mark.parametrize("case", CASES)
def test_an_unknown_user_gets_the_fallback_flagged(case, caplog):
    model = grabi.fit(EDGES, CASES[case][0])
    likes = (dense(EDGES)[0] >= 3).sum(0)
    worth = by_id(model, "items")[1] if case in ("als", "sgd", "nonnegative") else likes
    expected = sorted(range(60), key=lambda item: (-worth[item], str(item)))[:6]
    unknown = pa.table({"user": ["new"], "item": ["unheard of"], "rating": [5]})
    for history in (None, unknown, unknown.slice(0, 0)):
        caplog.clear()
        table = model.recommend(["new"], k=6, history=history, flag_fallback=True)
        assert lists(table) == {"new": expected}
        assert all(table["fallback"].to_pylist()) and np.isfinite(table["score"]).all()
        assert "Nothing is known of 1 of the users" in caplog.text
    assert not any(model.recommend([3], flag_fallback=True)["fallback"].to_pylist())
    assert np.isfinite(model.predict("new", ["new", 3])).all()


def answers(world, path):
    recommender = Recommender(read_model(Location.of(path), world), CpuScorer())
    deny = pa.array(["3"] if world.rank == 0 else [], pa.large_string())
    query = Request("users", None, 12, deny=deny)
    tables = (
        recommender.recommend(query),
        recommender.similar(query._replace(side="items")),
    )
    return [pa.concat_tables(some) for some in tables]


def test_ties_fall_by_id_on_any_number_of_ranks(tmp_path, on_ranks):
    model = grabi.fit(EDGES, grabi.SVD(dim=5))
    vectors = model._trained.items.vectors
    vectors[:] = vectors[0]
    model.save(tmp_path)
    order = sorted(set(range(60)) - {3}, key=str)
    for ranks in (1, 3):
        found, similar = (
            lists(pa.concat_tables(t))
            for t in zip(*on_ranks(ranks, answers, tmp_path), strict=True)
        )
        assert found == {
            user: [i for i in order if not SEEN[user, i]][:12] for user in range(1, 120)
        }
        assert similar == {item: [i for i in order if i != item][:12] for item in range(60)}


def test_similar_is_the_cosine(model):
    for side, found in (("items", model.similar(k=3)), ("users", model.similar_users(k=3))):
        vectors = by_id(model, side)[0]
        units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        assert lists(found) == best(units @ units.T, np.eye(len(units)), 3)
    assert list(lists(model.similar([5, "unknown"]))) == [5]


def test_all_users_against_many_items_take_bounded_memory():
    items = np.arange(100_000)
    model = grabi.fit(pa.table({"user": items % 5000, "item": items}), grabi.IALS(dim=5, epochs=1))
    model.recommend(0)
    tracemalloc.start()
    assert len(model.recommend()) == 50_000
    assert tracemalloc.get_traced_memory()[1] < 50e6  # all the scores would take 2,000 MB
    tracemalloc.stop()


@pytest.mark.parametrize(
    "algo",
    [grabi.ALS(dim=5, epochs=200), grabi.IALS(dim=5, epochs=300, alpha=2), grabi.SVD(dim=5)],
    ids=["als", "ials", "svd"],
)
def test_folding_in_a_known_history_finds_the_trained_scores(algo):
    model = grabi.fit(EDGES, algo)
    folded = model.recommend(
        history=EDGES.to_pandas().assign(user=lambda f: f.user + 1000), k=3
    ).to_pandas()
    assert not SEEN[folded.user - 1000, folded["item"]].any()
    np.testing.assert_allclose(folded.score, model.recommend(k=3)["score"], atol=5e-3)


@pytest.mark.parametrize(
    ("log", "algo", "share"),
    [("gowalla", grabi.IALS(dim=64), 0.95), ("citeulike", grabi.Softmax(), 0.93)],
    ids=["ials", "softmax"],
)
def test_fold_in_keeps_its_recall(data, log, algo, share):
    train, test = (pd.read_csv(data / log / f"{part}.csv.gz") for part in ("train", "test"))
    users = np.random.default_rng(0).choice(
        test.user.unique(), count := min(1000, test.user.nunique() // 10), replace=False
    )
    left_out, wanted = train.user.isin(users), test[test.user.isin(users)]

    def recall(table):
        return (
            table.to_pandas().merge(wanted).user.value_counts() / wanted.user.value_counts()
        ).sum() / count

    folded = grabi.fit(train[~left_out], algo).recommend(history=train[left_out], k=20)
    assert recall(folded) >= share * recall(grabi.fit(train, algo).recommend(users, k=20)) > 0.1


@pytest.mark.parametrize("case", CASES)
def test_a_warm_start_follows_ids_and_saves_epochs(fit, tmp_path, case):
    algo, users = CASES[case][0], EDGES["user"].to_numpy()
    grabi.fit(EDGES.filter(users < 115), replace(algo, epochs=60), out=tmp_path)
    tonight, once = EDGES.filter(users > 4), replace(algo, epochs=1)
    warm, spread, cold = (
        fit(tonight, once, **keys)
        for keys in ({"init": tmp_path}, {"init": tmp_path, "ranks": 4, "layers": 2}, {})
    )
    assert warm.vectors("users")["id"].to_pylist() == list(range(5, 120))
    assert warm.summary["epochs"][0]["loss"] < cold.summary["epochs"][0]["loss"]
    assert rms(scores(warm) - scores(spread)) < 1e-3


def test_a_warm_start_needs_a_model_of_the_same_kind(model, tmp_path):
    model.save(tmp_path)
    for algo, cause in (
        (grabi.ALS(dim=6), "init has D = 5"),
        (grabi.IALS(dim=5), "trained by als"),
    ):
        with pytest.raises(grabi.GrabiError, match=cause):
            grabi.fit(EDGES, algo, init=tmp_path)
