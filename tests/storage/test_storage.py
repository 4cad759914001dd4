"""Models and shards on disk."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi import GrabiError
from grabi.comm import Group
from support import ratings, read, scores, strays, write_shards

EDGES = ratings()
SMALL = grabi.ALS(dim=5, epochs=2)


def test_a_saved_model_opens_in_grabi_and_in_pandas(tmp_path, fit):
    model = fit(EDGES, SMALL, ranks=4, layers=2, out=tmp_path / "first")
    grabi.load(tmp_path / "first").save(tmp_path / "second")
    for folder in (tmp_path / "first", tmp_path / "second"):
        assert (scores(grabi.load(folder)) == scores(model)).all()
        users, items = (
            pd.read_parquet(folder / side).set_index("id") for side in ("users", "items")
        )
        manifest = json.loads((folder / "manifest.json").read_text())
        score = users.vector[3] @ items.vector[4] + users.bias[3] + items.bias[4]
        assert model.predict(3, 4) == pytest.approx(manifest["mean"] + manifest["scale"] * score)
        assert users.degree[0] == 25
        assert read(folder / "seen", duplicates="error") == read(EDGES)


def test_unknown_ids_fall_back_to_the_mean_and_the_known_bias():
    model = grabi.fit(EDGES, SMALL)
    bias = model.vectors("users").to_pandas().set_index("id").bias[3]
    mean = EDGES["rating"].to_numpy().mean()
    assert model.predict(["new", 3], ["new", "new"]) == pytest.approx(
        [mean, mean + model._trained.family.predictor.scale.scale * bias]
    )


def test_out_is_never_overwritten_unasked(tmp_path):
    first = grabi.fit(EDGES, SMALL, out=tmp_path / "model")
    (tmp_path / "model" / "checkpoints").mkdir()
    with pytest.raises(GrabiError, match="already holds a finished result"):
        grabi.fit(EDGES, SMALL, out=tmp_path / "model")
    (tmp_path / "model" / "checkpoints" / "notes.txt").write_text("mine")
    with pytest.raises(GrabiError, match="already holds a finished result"):
        grabi.fit(EDGES, SMALL, out=tmp_path / "model")
    with pytest.raises(GrabiError, match="already holds other files"):
        first.save(tmp_path)
    with pytest.raises(GrabiError, match="No file matches"):
        grabi.fit("absent.csv", SMALL, out=tmp_path / "model", overwrite=True)
    assert (scores(grabi.load(tmp_path / "model")) == scores(first)).all()

    second = grabi.fit(
        EDGES, SMALL, out=tmp_path / "model", overwrite=True, seed=1, checkpoint={"epochs": 1}
    )
    assert (scores(grabi.load(tmp_path / "model")) == scores(second)).all()
    assert [path.name for path in (tmp_path / "model" / "checkpoints").iterdir()] == ["notes.txt"]


@pytest.fixture
def keys(tmp_path):
    EDGES.to_pandas().to_csv(tmp_path / "log.csv", index=False)
    return {
        "path": tmp_path / "log.csv",
        "ranks": 6,
        "layers": 2,
        "partition": "grabi",
        "algo": SMALL,
    }


@pytest.mark.parametrize("writers", [1, 4])
def test_shards_hold_each_edge_once_and_train_the_same_model(
    tmp_path, keys, on_ranks, fit, writers
):
    out = tmp_path / "shards"
    summary = on_ranks(writers, write_shards, keys | {"out": out})[0]
    shards = sorted(out.glob("shard-*"))
    edges = [pd.read_parquet(shard / "edges") for shard in shards]
    assert len(shards) == 3
    assert sorted(
        row for path in (out / "shard-*/edges", out / "test") for row in read(path)
    ) == read(EDGES)

    mirrors = 0
    for side in ("user", "item"):
        replicas = [
            pd.read_parquet(shard / f"{side}s").assign(shard=n) for n, shard in enumerate(shards)
        ]
        assert [set(some.id) for some in replicas] == [set(some[side]) for some in edges]
        replicas = pd.concat(replicas)
        assert (replicas.mirror == (replicas.master != replicas.shard)).all()
        assert sorted(replicas.id[~replicas.mirror]) == sorted(set(replicas.id))
        mirrors += replicas.mirror.sum()
    assert summary["layout"]["mirrors"] == mirrors
    assert json.loads((out / "manifest.json").read_text())["ranks"][3] == {
        "rank": 3,
        "shard": 1,
        "layer": 1,
        "columns": [3, 5],
    }

    direct = grabi.fit(keys["path"], SMALL, holdout=0.1, refit=True)
    for ranks in (3, 6):
        reused = fit(algo=SMALL, shards=out, ranks=ranks)
        np.testing.assert_allclose(scores(reused), scores(direct), atol=1e-4)
        assert reused.summary["metrics"] == pytest.approx(direct.summary["metrics"], abs=1e-5)
        assert reused.summary["data"] | {"test_chosen": True} == direct.summary["data"]


def test_a_damaged_shard_is_named_before_any_work(tmp_path, keys, fit):
    write_shards(Group(), keys | {"out": tmp_path / "shards"})
    with pytest.raises(GrabiError, match="holds 3 shards"):
        fit(algo=SMALL, shards=tmp_path / "shards", ranks=4)
    part = next((tmp_path / "shards" / "shard-00001" / "edges").iterdir())
    content = part.read_bytes()
    for damaged in (content[:100], content[:50] + bytes(30) + content[80:], None):
        part.unlink() if damaged is None else part.write_bytes(damaged)
        with pytest.raises(GrabiError, match=f"shard-00001/edges/{part.name}"):
            fit(algo=SMALL, shards=tmp_path / "shards", ranks=3)


VERSION_1, VERSION_2 = (Path(__file__).parents[1] / "fixtures" / f"version-{n}" for n in (1, 2))
STORED = grabi.SGD(dim=5, epochs=4)


def test_version_1_still_opens(tmp_path):
    """The fixtures were written from `ratings(8, 6)`, and must never be written again."""
    expected = json.loads((VERSION_1 / "scores.json").read_text())
    model = grabi.load(VERSION_1 / "model")
    np.testing.assert_allclose(scores(model), expected, atol=1e-5)
    assert len(model.recommend(k=6)) == 8 * 6 - len(ratings(8, 6))

    trained = grabi.fit(algo=STORED, shards=VERSION_1 / "shards")
    np.testing.assert_allclose(scores(trained), expected, atol=1e-4)

    resumed = grabi.fit(
        ratings(8, 6), STORED, out=shutil.copytree(VERSION_1 / "unfinished", tmp_path / "out")
    )
    assert resumed.summary["resumed_from_epoch"] == 2
    np.testing.assert_allclose(scores(resumed), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["model", "unfinished"])
def test_version_1_is_overwritten_without_a_trace(tmp_path, kind):
    out = shutil.copytree(VERSION_1 / kind, tmp_path / "out")
    model = grabi.fit(EDGES, SMALL, out=out, overwrite=True)
    assert (scores(grabi.load(out)) == scores(model)).all()
    assert not strays(out)


EVENTS = {
    "weights": {"view": 1, "buy": 5},
    "target": "buy",
    "half_life": "30d",
    "duplicates": "sum",
}
WEIGHTED = grabi.IALS(dim=5, epochs=4)


def test_version_2_still_opens(tmp_path):
    """The fixtures were written from the two tables beside them, and must never be again."""
    expected = json.loads((VERSION_2 / "scores.json").read_text())
    features, log = VERSION_2 / "items.csv", VERSION_2 / "events.csv"
    model = grabi.load(VERSION_2 / "model")
    np.testing.assert_allclose(scores(model), expected, atol=1e-5)
    bought = pd.read_csv(log).query("event == 'buy'").drop_duplicates(["user", "item"])
    assert len(model.recommend(k=7)) == 8 * 7 - len(bought)
    twin = model.add_items(pd.DataFrame({"item": [7], "genre": ["even"]}))
    np.testing.assert_allclose(scores(twin)[:, 7], np.array(expected)[:, 6], atol=1e-5)

    trained = grabi.fit(algo=WEIGHTED, shards=VERSION_2 / "shards", item_features=features)
    np.testing.assert_allclose(scores(trained), expected, atol=1e-3)

    out = shutil.copytree(VERSION_2 / "unfinished", tmp_path / "out")
    resumed = grabi.fit(log, WEIGHTED, item_features=features, out=out, **EVENTS)
    assert resumed.summary["resumed_from_epoch"] == 2
    np.testing.assert_allclose(scores(resumed), expected, atol=1e-4)


def test_a_newer_version_is_refused(tmp_path):
    copy = shutil.copytree(VERSION_1, tmp_path / "copy")
    for path in copy.rglob("manifest.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    for attempt in (
        lambda: grabi.load(copy / "model"),
        lambda: grabi.fit(algo=STORED, shards=copy / "shards"),
        lambda: grabi.fit(ratings(8, 6), STORED, out=copy / "unfinished"),
    ):
        with pytest.raises(GrabiError, match=r"format version 4.*Upgrade grabi"):
            attempt()


@pytest.mark.parametrize("version", [VERSION_1, VERSION_2], ids=lambda path: path.name)
def test_stored_models_answer_as_they_did_when_they_were_written(version):
    """The visitors' scores are those with items that have no edges left out of the solve."""
    for folder, then in json.loads((version / "answers.json").read_text()).items():
        model, (item, other, _) = grabi.load(version / folder), then["history"]["item"]
        tables = {
            "lists": model.recommend(then["users"], 3),
            "visitor": model.recommend(history=then["history"], k=3),
            "similar": model.similar(item, 3),
        }
        for name, table in tables.items():
            for column, values in then[name].items():
                assert table[column].to_pylist() == pytest.approx(values, abs=1e-4), (folder, name)
        assert model.predict(then["users"], other) == pytest.approx(then["predictions"], abs=1e-4)


VERSION_3 = VERSION_1.with_name("version-3")


def test_version_3_still_opens(tmp_path):
    """The fixtures were written from the two tables beside them, and must never be again."""
    expected = pd.read_csv(VERSION_3 / "lists.csv")
    features, log = VERSION_3 / "items.csv", VERSION_3 / "ratings.csv"
    model = grabi.load(VERSION_3 / "model")
    twin = model.add_items(pd.DataFrame({"item": [7], "genre": ["even"]}))
    np.testing.assert_allclose(scores(twin)[:, 7], scores(model)[:, 6], atol=1e-5)

    keys = {"item_features": features, "dim": 5, "epochs": 4, "links": True}
    trained = grabi.fit(shards=VERSION_3 / "shards", **keys)
    out = shutil.copytree(VERSION_3 / "unfinished", tmp_path / "out")
    resumed = grabi.fit(log, out=out, half_life="30d", **keys)
    assert resumed.summary["resumed_from_epoch"] == 2
    for one in (model, trained, resumed):
        found = one.recommend(k=3, keep_seen=True).to_pandas()
        found["prediction"] = one.predict(found["user"], found["item"])
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-3)
