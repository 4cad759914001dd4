"""The model that the shortest command saves has learned every row, and both predicts and ranks."""

import signal

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi.base.errors import Stopped
from grabi.cli.config import run_jobs
from grabi.comm import ALONE
from grabi.config.jobs import Train
from grabi.config.keys import job_of
from grabi.trainer.run import pipeline
from grabi.trainer.run.sources import Source
from support import colours, command, rated_colours, rms, scores

CLICKS = colours().assign(time=10**9 + np.random.default_rng(0).permutation(720))
RATINGS = rated_colours()
SMALL = {"algo.dim": 5, "algo.epochs": 4}


def trained(log, on_epoch=None, **keys):
    """As the command trains, which holds out a tenth where `fit` holds out nothing."""
    job = job_of(Train, SMALL | keys)
    return grabi.Model(pipeline.train(job, Source(ALONE, grabi.api.as_input(log)), on_epoch))


def offered_own_items(model, log):
    return len(model.recommend(k=10).to_pandas().merge(log))


@pytest.mark.parametrize(
    "verb", [["train"], ["train", "data.split=time"], ["tune", "tune.trials=1"]], ids=str
)
def test_the_saved_model_has_learned_every_row(tmp_path, verb):
    CLICKS.to_csv(tmp_path / "log.csv", index=False)
    command(*verb, "data.path=log.csv", "algo.dim=5", "out=m", cwd=tmp_path, check=True)
    model = grabi.load(tmp_path / "m")
    assert model.summary["data"]["edges"] < model.summary["refit"]["data"]["edges"] == 720
    assert model.summary["metrics"]["recall@20"] > 0.9 and not offered_own_items(model, CLICKS)


@pytest.mark.parametrize(
    "keys", [{}, {"split": "last", "half_life": "5min"}, {"validation": 0.2}], ids=str
)
def test_a_refit_is_the_model_of_all_rows_with_the_figures_of_the_test(keys):
    model, tested = trained(CLICKS, **keys), trained(CLICKS, refit=False, **keys)
    whole = grabi.fit(CLICKS, half_life=keys.get("half_life"), **SMALL)
    assert (scores(model) == scores(whole)).all()
    assert model.summary["metrics"] == tested.summary["metrics"] and offered_own_items(
        tested, CLICKS
    )


@pytest.mark.parametrize("keys", [{"holdout": 0.1}, {"split_at": 10**9 + 600}], ids=str)
def test_test_rows_that_the_user_chose_stay_out_unless_refit_is_asked_for(keys):
    assert offered_own_items(trained(CLICKS, **keys), CLICKS)
    assert not offered_own_items(trained(CLICKS, refit=True, **keys), CLICKS)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_refit_learns_a_given_test_file_too(fit, ranks):
    early, keys = CLICKS.time < 10**9 + 600, {"half_life": "5min", "algo": "ials", **SMALL}
    model = fit(CLICKS[early], test=CLICKS[~early], refit=True, ranks=ranks, **keys)
    np.testing.assert_allclose(scores(model), scores(grabi.fit(CLICKS, **keys)), atol=1e-4)


@pytest.mark.parametrize(("epochs", "resumed"), [(2, [2, 0]), (4, [4, 0]), (7, [0, 3])])
def test_a_run_resumes_in_either_training(tmp_path, epochs, resumed):
    done = []

    def stop(record, planned):
        done.append(record)
        if len(done) == epochs:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Stopped):
        trained(RATINGS, stop, out=tmp_path)
    model, expected = trained(RATINGS, out=tmp_path), trained(RATINGS)
    summaries = model.summary, model.summary["refit"]
    assert [summary["resumed_from_epoch"] for summary in summaries] == resumed
    assert model.summary["metrics"] == expected.summary["metrics"]
    assert model.recommend() == expected.recommend() and (scores(model) == scores(expected)).all()


def test_after_stopping_early_a_refit_takes_the_best_number_of_epochs():
    summary = trained(RATINGS, patience=1, **{"algo.epochs": 30, "algo.reg": 0.01}).summary
    assert len(summary["refit"]["epochs"]) == summary["best_epoch"] < 29
    assert summary["ranker"]["epochs"] == 30


@pytest.mark.parametrize(
    "train", [grabi.fit, lambda *a, **k: grabi.tune(*a, trials=2, **k)], ids=["fit", "tune"]
)
def test_a_model_of_ratings_predicts_ratings_and_lists_what_users_pick(tmp_path, train):
    train(RATINGS, out=tmp_path, **{"algo.dim": 5})
    model = grabi.load(tmp_path)
    assert (scores(model) == scores(grabi.fit(RATINGS, grabi.ALS(dim=5)))).all()
    assert (
        rms(model.predict(RATINGS[["user", "item"]]) - RATINGS.rating) < 0.8 * RATINGS.rating.std()
    )
    lists = model.recommend(k=3).to_pandas()
    assert (lists.user % 3 == lists["item"] % 3).mean() > 0.95 and not len(lists.merge(RATINGS))
    assert model.vectors("items") == grabi.fit(RATINGS, grabi.ALS(dim=5)).vectors("items")


def test_a_search_for_small_errors_keeps_the_lists_vectors():
    assert grabi.tune(RATINGS, metric="rmse", trials=1, **SMALL).summary["ranker"]["name"] == "ials"
    assert "ranker" not in grabi.fit(RATINGS, "als", **SMALL).summary
    assert "ranker" not in grabi.fit(RATINGS, ranker="none", **SMALL).summary


@pytest.mark.parametrize("layout", [{"partition": "grabi", "layers": 1}, {"layers": 2}], ids=str)
def test_both_sets_of_vectors_are_the_same_on_any_layout_and_cost_what_was_predicted(fit, layout):
    one, two = fit(RATINGS, **SMALL), fit(RATINGS, ranks=2, **layout, **SMALL)
    np.testing.assert_allclose(scores(one), scores(two), atol=1e-3)
    np.testing.assert_allclose(one.recommend()["score"], two.recommend()["score"], atol=1e-3)
    predicted = two.summary["layout"]["predicted_bytes_per_epoch"]
    assert two.summary["epochs"][-1]["bytes_sent"] == pytest.approx(predicted, rel=0.05)


def test_ials_takes_amounts_with_a_long_tail_by_their_logarithm(data):
    train, test = (data / "lastfm" / f"{part}.csv.gz" for part in ("train", "test"))
    summary = grabi.fit(train, "ials", test=test).summary
    assert summary["metrics"]["recall@20"] > 2 * summary["baseline"]["recall@20"]
    assert grabi.fit(train, grabi.IALS(confidence="linear", epochs=1)).algo.confidence == "linear"


@pytest.mark.parametrize(
    ("files", "recall"),
    [
        ("ml-small/ratings.csv.gz", 0.289),
        ("ml-100k/u.data.gz", 0.408),
        ("movietweetings/ratings.dat.gz", 0.279),
    ],
)
def test_lists_from_public_ratings(data, files, recall):
    metrics = grabi.fit(data / files, holdout=0.1).summary["metrics"]
    assert metrics["recall@20"] >= 0.95 * recall


def test_trained_edges_are_left_out_of_a_test(caplog):
    caplog.set_level("INFO", "grabi")
    train, test = RATINGS.iloc[::2], RATINGS.iloc[1::2]
    model = grabi.fit(train, **SMALL)
    mixed = model.evaluate(pd.concat([test, train.iloc[:99]]))
    assert mixed["metrics"] == model.evaluate(test)["metrics"] and mixed["test"]["trained"] == 99
    assert "Left out 99 test edges" in caplog.text
    for keys in ({}, {"keep_seen": True}):
        with pytest.raises(grabi.GrabiError, match="include_trained=true"):
            model.evaluate(train, **keys)
    flattering = model.evaluate(train, include_trained=True)["metrics"]["rmse"]
    assert flattering == pytest.approx(rms(model.predict(train[["user", "item"]]) - train.rating))


def test_edges_that_init_has_learned_test_nothing():
    noise = colours().assign(rating=np.random.default_rng(0).integers(1, 6, 720))
    algo = grabi.ALS(dim=5, reg=0.1, epochs=30)
    earlier = grabi.fit(noise.iloc[::2], algo)
    summary = grabi.fit(noise, algo.replace(epochs=1), init=earlier, holdout=0.5).summary
    assert summary["test"]["edges"] < 0.6 * summary["data"]["test_edges"]
    assert summary["metrics"]["rmse"] > 1.35
    assert not grabi.fit(noise, algo, init=grabi.fit(noise, algo), holdout=0.5).summary["metrics"]


def test_an_hours_rows_do_not_replace_the_model_that_they_start_from(tmp_path):
    grabi.fit(CLICKS, out=tmp_path, **SMALL)
    with pytest.raises(grabi.GrabiError, match=r"56 of its 60 users would vanish.*the whole log"):
        grabi.fit(CLICKS[CLICKS.user < 4], init=tmp_path, out=tmp_path, overwrite=True)
    assert len(grabi.load(tmp_path).vectors("users")) == 60
    grabi.fit(CLICKS[CLICKS.user > 4], init=tmp_path, out=tmp_path, overwrite=True)


def test_an_export_has_the_vectors_that_make_the_lists_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = grabi.fit(RATINGS, out="two", **SMALL)
    run_jobs("export", ["model=two", "out=vectors"])
    x, y = (np.load(f"vectors/ranker_{side}.npy") for side in ("users", "items"))
    best = model.recommend(7, k=3, keep_seen=True)
    np.testing.assert_allclose(best["score"], np.sort(y @ x[7])[:-4:-1], rtol=1e-5)

    grabi.fit(RATINGS, "als", out="one", **SMALL)
    run_jobs("export", ["model=one", "out=vectors", "overwrite=true"])
    assert not [*tmp_path.glob("vectors/ranker_*")]
