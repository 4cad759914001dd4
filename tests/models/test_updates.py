"""`update` merges rows as one training would, and `forget` leaves no trace of an id."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import grabi
from grabi.cli.config import run_jobs
from grabi.data.stored import EdgeRows
from support import by_id, colours, command, items_of, rated_colours, rms, scores

SMALL = {"dim": 5, "epochs": 4}
_RANDOM = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "user": _RANDOM.integers(0, np.linspace(20, 40, 900)),
        "item": _RANDOM.integers(0, np.linspace(15, 25, 900)),
        "rating": _RANDOM.integers(1, 6, 900),
        "event": _RANDOM.choice(["view", "buy"], 900),
        "time": 10**9 + 3600 * np.arange(900),
    }
)
EVENTS = {"weights": {"view": 1, "buy": 4}, "target": "buy", "half_life": "5d"}
RECIPES = {
    "means": {},
    "clicks": {"value": "none"},
    "sums": {"value_kind": "amounts", "algo": "softmax"},
    "aged ratings": {"half_life": "2d", "algo": "sgd"},
    "latest": {"duplicates": "latest", "algo": "als"},
    "events": {"value": "none", "links": True, **EVENTS},
    "aged sums": {"value_kind": "amounts", "weights": {"view": 1, "buy": 4}, "half_life": "9d"},
    "dislikes": {"value": "none", "weights": {"view": -1, "buy": 4}, "half_life": "9d"},
}


def edges_of(model):
    edges = EdgeRows(model._trained.seen.graph)(slice(None)).to_pandas()
    return edges.drop(columns="recent", errors="ignore").sort_values(
        ["user", "item"], ignore_index=True
    )


@pytest.mark.parametrize("recipe", RECIPES)
def test_the_edges_are_those_of_one_training(recipe):
    keys = SMALL | RECIPES[recipe]
    old, whole = grabi.fit(LOG[:500], **keys), grabi.fit(LOG, **keys)
    before = old.recommend()
    new = old.update(LOG[700:]).update(LOG[500:700])  # the second batch is late
    for model in (new, old.update(LOG[500:], epochs=1)):
        pd.testing.assert_frame_equal(edges_of(model), edges_of(whole), rtol=1e-5, atol=1e-5)
        for side in ("users", "items"):
            assert model.vectors(side)["degree"] == whole.vectors(side)["degree"]
        if "links" in keys:
            weights = (one._trained.links.weights for one in (model, whole))
            np.testing.assert_allclose(*weights, atol=1e-4)
    assert old.recommend() == before


@pytest.mark.parametrize("algo", ["auto", "als", "sgd", "ials", "softmax"])
def test_new_users_and_items_find_their_colour_and_the_rest_stay(algo):
    log = rated_colours()
    is_new = (log.user == 0) | ((log["item"] == 3) & (log.user > 12))
    keys = {
        "ials": {"item_features": {"item": [*range(60)], "tag": ["all"] * 60}},
        "softmax": {"temperature": 0.5},  # the default would spread a colour's items apart
    }
    old = grabi.fit(log[~is_new & (log["item"] != 3)], algo, dim=5, **keys.get(algo, {}))
    new = old.update(log[is_new])
    liked, disliked = (new.predict(0, range(colour, 60, 3)) for colour in (0, 1))
    assert liked.mean() > disliked.mean() + 0.5 and not any(
        new.recommend(0, flag_fallback=True)["fallback"].to_pylist()
    )
    assert {item % 3 for item in new.similar(3, k=3)["similar"].to_pylist()} == {0}
    untouched = sorted({*range(60)} - {*log.user[is_new]})
    assert (
        by_id(new, "users")[0][untouched] == by_id(old, "users")[0][np.array(untouched) - 1]
    ).all()


def test_a_touched_user_gets_the_vector_of_a_history_with_the_same_rows():
    new = grabi.fit(LOG[:800], **SMALL).update(LOG[800:])
    user = int(LOG.user.iloc[-1])
    folded = new.recommend(history=LOG[LOG.user == user], k=3)
    np.testing.assert_allclose(new.recommend(user, k=3)["score"], folded["score"], atol=1e-4)


def test_rows_that_were_learned_are_noticed(caplog):
    for keys in ({}, {"half_life": "5d"}):
        old = grabi.fit(LOG[:500], value_kind="amounts", **SMALL, **keys)
        new = old.update(LOG[500:700])
        for model, rows in ((old, LOG[:500]), (new, LOG[500:700][::-1])):
            caplog.clear()
            pd.testing.assert_frame_equal(edges_of(model.update(rows)), edges_of(model))
            assert f"Left out {len(rows)} rows that the model has learned" in caplog.text
        assert edges_of(new.update(LOG[500:700], again=True)).value.sum() > LOG.rating[:700].sum()
    assert edges_of(new.update(LOG[600:])).value.sum() == LOG.rating.sum()  # an overlap


@pytest.mark.parametrize(
    ("keys", "rows", "message"),
    [
        ({"algo": "svd"}, LOG, "svd cannot be updated"),
        ({"half_life": "5d"}, LOG.drop(columns="time"), "time"),
        ({}, LOG[["user", "item"]], "trained with values"),
    ],
)
def test_rows_that_do_not_fit_are_refused(keys, rows, message):
    with pytest.raises(grabi.GrabiError, match=message):
        grabi.fit(LOG[:500], **SMALL, **keys).update(rows[500:])


@pytest.mark.parametrize("version", ["version-1", "version-2", "version-3"])
def test_stored_models_can_be_updated(version):
    old = grabi.load(Path(__file__).parents[1] / "fixtures" / version / "model")
    rows = {"user": [99, 99], "item": [1, 2], "time": [1.8e9] * 2}
    rows |= {"event": ["buy"] * 2} if version == "version-2" else {"rating": [5, 4]}
    lists = old.update(rows).recommend(99, flag_fallback=True)
    assert not {1, 2} & {*items_of(lists)} and not any(lists["fallback"].to_pylist())


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "epochs"), [("events", 2), ("sums", 0), ("means", 0)])
def test_several_ranks_update_a_model_in_place_as_one_does(tmp_path, recipe, epochs):
    old = grabi.fit(LOG[:500], out=tmp_path / "m", **SMALL | RECIPES[recipe])
    LOG[500:].to_csv(tmp_path / "new.csv", index=False)
    keys = "model=m", "data.path=new.csv", f"epochs={epochs}", "out=m", "overwrite=true"
    command("update", *keys, cwd=tmp_path, torchrun=2, check=True)
    found, expected = grabi.load(tmp_path / "m"), old.update(LOG[500:], epochs)
    pd.testing.assert_frame_equal(edges_of(found), edges_of(expected))
    assert rms(scores(found) - scores(expected)) < 1e-3
    assert found.summary["updates"] == expected.summary["updates"]


def texts_in(folder):
    for file in (file for file in Path(folder).rglob("*") if file.is_file()):
        is_table = file.suffix == ".parquet"
        yield str(pq.read_table(file).to_pydict()) if is_table else file.read_text()


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_forgotten_id_is_in_no_file(tmp_path, monkeypatch, ranks):
    monkeypatch.chdir(tmp_path)
    log = rated_colours().astype({"user": str, "item": str})
    tags = {"item": log["item"].unique(), "tag": ["a", "b"] * 30}
    item = str(grabi.fit(log, **SMALL).recommend(k=1)["item"][0])
    log = log.replace({"user": {"7": "Secret user"}, "item": {item: "Secret item"}})
    tags["item"] = ["Secret item" if one == item else one for one in tags["item"]]
    old = grabi.fit(log, links=True, item_features=tags, out="m", **SMALL)
    assert any("Secret" in text for text in texts_in("m"))

    keys = "model=m", "users=Secret user", "items=Secret item", "out=m", "overwrite=true"
    command("forget", *keys, torchrun=ranks > 1 and ranks, check=True)
    assert not any("Secret" in text for text in texts_in("m"))
    new, kept = grabi.load("m"), log[(log.user != "Secret user") & (log["item"] != "Secret item")]
    assert new.recommend() == old.forget("Secret user", ["Secret item"]).recommend()
    assert len(edges_of(new)) == len(kept) == sum(new.vectors("items")["degree"].to_pylist())
    assert (new.predict(kept.user, kept["item"]) == old.predict(kept.user, kept["item"])).all()


def test_forget_says_what_it_cannot_do(caplog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = grabi.fit(colours(), out="m", **SMALL)
    assert model.forget(users=[999]).recommend() == model.recommend()
    assert "does not know 1 of these users" in caplog.text
    with pytest.raises(grabi.GrabiError, match="No edge would be left"):
        model.forget(items=range(60))
    shutil.copytree("m", "other")
    for out, message in (("other", "overwrite=true"), ("m/inner", "which this job reads")):
        with pytest.raises(grabi.GrabiError, match=message):
            run_jobs("forget", ["model=m", "users=1", f"out={out}"])


def test_weights_at_their_floor_merge_as_in_one_training():
    keys = {"half_life": "1d", **SMALL}
    new = grabi.fit(LOG[:450], **keys).update(LOG[450:])
    pd.testing.assert_frame_equal(edges_of(new), edges_of(grabi.fit(LOG, **keys)), rtol=1e-5)


def test_rows_that_seemed_stray_or_sank_to_the_floor_age_as_in_one_training():
    later = LOG[:60].assign(time=LOG.time.max() + 5 * 86_400 + np.arange(60), user=LOG.user + 100)
    log, keys = pd.concat([LOG, later]).assign(w=2.0), {"half_life": "1d", "weight": "w", **SMALL}
    log = log.drop_duplicates(["user", "item"])
    old, new_rows = log[log.user < 100], log[log.user >= 100]
    new = grabi.fit(old, **keys).update(new_rows[:2]).update(new_rows[2:])
    pd.testing.assert_frame_equal(
        edges_of(new), edges_of(grabi.fit(log, **keys)), rtol=1e-3, atol=0
    )


def test_the_old_log_adds_only_the_rows_that_were_held_out():
    assert len(edges_of(grabi.fit(colours(), holdout=0.2, **SMALL).update(colours()))) == 720


def test_updates_without_times_follow_one_another():
    model = grabi.fit(LOG, links=True, value="none", **SMALL)
    for item in (7, 3):
        model = model.update({"user": [99], "item": [item]})
    assert edges_of(model).query("user == 99").sort_values("time")["item"].tolist() == [7, 3]
