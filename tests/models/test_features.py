"""What is known of items and users: how it is read, and what it does for new ids."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi import GrabiError
from grabi.evaluation.cold import _highest
from support import by_id, colours, command, encoded, scores, stopped_on_rank

ALGOS = {
    "als": grabi.ALS(dim=5, reg=2),
    "ials": grabi.IALS(dim=5, alpha=3, reg=2),
    "softmax": grabi.Softmax(dim=5, epochs=6),
}
GENRES = np.array(["Comedy", "Drama", "Horror"])
ITEMS = pd.DataFrame({"item": range(60), "genre": np.tile(GENRES, 20)})


def log(for_ratings=False):
    """User u likes the genre u % 3. Items from 45 on are new."""
    random = np.random.default_rng(0)
    users, items = np.divmod(np.arange(90 * 60), 60)
    likes = users % 3 == items % 3
    frame = pd.DataFrame({"user": users, "item": items, "rating": 2 + 3 * likes})
    frame = frame[random.random(len(frame)) < (0.4 if for_ratings else 0.02 + 0.5 * likes)]
    frame = frame if for_ratings else frame.drop(columns="rating")
    return frame[frame["item"] < 45], frame[frame["item"] >= 45]


def test_lists_categories_and_numbers():
    found = encoded(
        {
            "item": [1, 2, 3, 4],
            "title": ["A", "B", "C", "D"],
            "genres": ["Comedy|Drama", "Comedy", "Drama", None],
            "price": [1.5, 2.5, 3.5, None],
        }
    )
    assert sorted(found) == ["genres=Comedy", "genres=Drama", "price"]
    np.testing.assert_allclose(found["genres=Comedy"], [0.5**0.5, 1, 0, 0])
    np.testing.assert_allclose(found["price"], 0.25 * np.array([-1, 0, 1, 0]) * 1.5**0.5)


def test_a_row_per_tag_is_the_same_as_a_list():
    rows = encoded({"item": [1, 1, 2, 3], "tag": ["a", "b", "a", "b"]})
    assert rows.equals(encoded({"item": [1, 2, 3], "tags": ["a|b", "a", "b"]}))
    assert rows.equals(encoded({"item": [1, 2, 3], "tags": [["a", "b"], ["a"], ["b"]]}))


@pytest.mark.parametrize("name", ALGOS)
def test_new_items_go_to_the_users_who_like_their_kind(name):
    model = grabi.fit(log(name == "als")[0], ALGOS[name], item_features=ITEMS)
    lists = model.recommend(k=3, allow=range(45, 60)).to_pandas()
    assert len(lists) == 270 and (lists.user % 3 == lists["item"] % 3).mean() > 0.95


def test_new_users_get_the_items_that_their_kind_likes():
    edges = log()[0].rename(columns={"user": "item", "item": "user"})
    model = grabi.fit(edges, ALGOS["ials"], user_features=ITEMS.rename(columns={"item": "user"}))
    later = model.add_users({"user": ["guest"], "genre": ["Drama"]})
    assert {item % 3 for item in later.recommend("guest", k=5)["item"].to_pylist()} == {1}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", ALGOS)
def test_items_added_later_get_the_vectors_of_cold_ones(fit, name, ranks, tmp_path):
    edges, algo = log(name == "als")[0], ALGOS[name]
    cold = fit(edges, algo, item_features=ITEMS, ranks=ranks)
    fit(edges, algo, item_features=ITEMS[:45], ranks=ranks).save(tmp_path / "model")
    earlier = grabi.load(tmp_path / "model")
    later = earlier.add_items(ITEMS[40:])
    np.testing.assert_allclose(by_id(later, "items")[0], by_id(cold, "items")[0], atol=1e-6)
    assert later.recommend(k=5).drop_columns("score") == cold.recommend(k=5).drop_columns("score")
    assert len(earlier.vectors("items")) == 45


@pytest.mark.parametrize("ranks", [1, 2])
def test_cold_items_are_measured_on_their_own(fit, ranks):
    train, cold = log()
    model = fit(train, ALGOS["ials"], test=cold, item_features=ITEMS, k=5, ranks=ranks)
    found, own_kind = model.summary["cold"], (cold.user % 3 == cold["item"] % 3).groupby(cold.user)
    assert (found["items"], found["edges"]) == (15, len(cold))
    assert found["tfidf"]["recall@5"] == pytest.approx(own_kind.mean().mean())
    assert found["metrics"] == pytest.approx(
        model.evaluate(cold, 5, allow=range(45, 60))["metrics"]
    )


def test_a_cold_item_without_features_counts_as_missed():
    train, cold = log()
    found = grabi.fit(train, ALGOS["ials"], test=cold, item_features=ITEMS[:50], k=5).summary[
        "cold"
    ]
    reachable = (cold["item"] < 50).groupby(cold.user).mean().mean()
    assert found["metrics"]["recall@5"] == pytest.approx(reachable)


@pytest.mark.parametrize("name", ALGOS)
def test_a_stopped_run_with_features_and_weights_resumes_to_the_same_bits(name, tmp_path):
    edges = log(name == "als")[0].assign(time=lambda frame: 10**9 + 1000 * frame["item"])
    keys = {"algo": ALGOS[name], "item_features": ITEMS, "half_life": "5h"}
    table, out = grabi.api.as_input(edges), str(tmp_path / "run")
    assert "Stopped" in stopped_on_rank(grabi.comm.ALONE, 2, table, keys | {"out": out})
    with pytest.raises(GrabiError, match="items' features have changed"):
        grabi.fit(edges, out=out, **keys | {"item_features": ITEMS[1:]})
    with pytest.raises(GrabiError, match="training edges have changed"):
        grabi.fit(edges, out=out, **keys | {"half_life": "6h"})
    resumed = grabi.fit(edges, out=out, **keys)
    assert resumed.summary["resumed_from_epoch"] == 2
    assert (scores(resumed) == scores(grabi.fit(edges, **keys))).all()


def test_the_command_reads_features_from_a_file(tmp_path):
    log()[0].to_csv(tmp_path / "log.csv", index=False)
    ITEMS.to_csv(tmp_path / "items.csv", index=False, sep=";")
    keys = "data.path=log.csv", "data.item_features=items.csv", "algo.dim=5", "out=model"
    command("train", *keys, cwd=tmp_path, check=True)
    assert len(pd.read_parquet(tmp_path / "model" / "items")) == 60


@pytest.mark.parametrize(
    ("algo", "features", "cause"),
    [
        ("ials", ITEMS.assign(item=ITEMS["item"] + 1000), "None of the ids with features"),
        ("ials", ITEMS[["item"]], "at least one more"),
        ("ials", ITEMS.assign(genre=[f"g{n}" for n in range(60)]), "No two items share"),
        ("ials", "missing.csv", "missing.csv"),
        ("svd", ITEMS, "svd cannot use features"),
    ],
)
def test_unusable_features_are_refused(algo, features, cause):
    with pytest.raises(GrabiError, match=cause):
        grabi.fit(log()[0], algo, item_features=features)


def test_added_items_need_features_that_the_model_knows():
    with pytest.raises(GrabiError, match="trained without features"):
        grabi.fit(log()[0], ALGOS["ials"]).add_items(ITEMS)
    with pytest.raises(GrabiError, match="knows none of these features"):
        grabi.fit(log()[0], ALGOS["ials"], item_features=ITEMS).add_items({"id": [99], "a": ["b"]})


PRICED = ITEMS.assign(price=np.arange(60) * 1.5)


def test_a_row_that_stands_twice_changes_nothing():
    assert encoded(pd.concat([PRICED, PRICED.tail(1)])).equals(encoded(PRICED))


def test_a_list_of_floats_is_a_number_for_each_place():
    found = encoded({"item": [1, 2, 3], "emb": [[0.5, 1.5], [1.5, 0.5], None]})
    np.testing.assert_allclose(found[["emb.0", "emb.1"]], [[-0.25, 0.25], [0.25, -0.25], [0, 0]])


@pytest.mark.parametrize(
    ("features", "new"),
    [
        (
            pd.concat([ITEMS.assign(w=2.0), ITEMS[:30].assign(genre="Old", w=1.0)]),
            ITEMS[59:].assign(w=2.0),
        ),
        (pd.concat([PRICED[:59], ITEMS[59:]]), ITEMS[59:]),
    ],
    ids=["a lone tag with its strength", "a column is missing"],
)
def test_added_items_are_read_in_the_models_layout(features, new):
    model = grabi.fit(log()[0], ALGOS["ials"], item_features=features)
    vectors = by_id(model.add_items(new.assign(item=60)), "items")[0]
    np.testing.assert_allclose(vectors[60], vectors[59], atol=1e-6)


def test_an_empty_cart_leaves_a_user_with_its_features():
    users = pd.DataFrame({"user": range(91), "kind": GENRES[np.arange(91) % 3]})
    model = grabi.fit(log()[0], ALGOS["ials"], user_features=users)
    assert model.recommend(90, add=[]) == model.recommend(90)


def test_the_winners_command_names_no_frame():
    model = grabi.tune(log()[0], algo="ials", dim=5, trials=1, item_features=ITEMS)
    assert "data.item_features=FILE " in model.summary["tuning"]["command"]


SHOP = pd.DataFrame(
    {
        "item": range(60),
        "colour": np.tile(["red;warm", "green", "blue"], 20),
        "price": [f"${n * 1.5:.2f}" for n in range(60)],
        "title": [f"{('Red', 'Green', 'Blue')[n % 3]} mug no{n}" for n in range(60)],
        "url": [f"shop/{n}" for n in range(60)],
        "box": [{"width": 1}] * 60,
    }
)
QUICK = grabi.IALS(dim=5, epochs=2)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop") / "model"
    grabi.fit(colours(), QUICK, item_features=SHOP, holdout=0, out=folder, report=False)
    return grabi.load(folder)


def test_it_says_what_became_of_every_column_and_id(caplog):
    caplog.set_level(logging.INFO, "grabi")
    grabi.fit(colours().query("item < 58"), QUICK, item_features=SHOP, holdout=0)
    assert (
        "colour: 4 tags; price: a number; title: 4 words; url: left out, as no two ids share a "
        "value; box: left out, as it is of type struct<width: int64>"
    ) in caplog.text
    assert "2 items have features but no training edge, and join the model" in caplog.text


def test_an_id_that_turns_all_ids_into_text_is_named(caplog):
    features = {"item": [0, 1, "Total"], "genre": ["a", "a", "2"]}
    grabi.fit(colours(), QUICK, item_features=features, holdout=0)
    assert "the id 'Total', so all items' ids become text" in caplog.text


def test_a_stored_model_reads_one_added_row_as_it_read_the_table(shop):
    row = SHOP[3:4].assign(item=60)
    respelled = row.assign(colour=[["Warm", "red"]], price=4.5, title="RED MUG!").iloc[:, ::-1]
    among_all = pd.concat([SHOP.assign(item=SHOP["item"] + 100), row])
    vectors = [by_id(shop.add_items(one), "items")[0][60] for one in (row, respelled, among_all)]
    np.testing.assert_allclose(vectors[1:], [vectors[0]] * 2, atol=1e-6)
    blank = shop.add_items(row.assign(title=None))
    assert not np.allclose(by_id(blank, "items")[0][60], vectors[0], atol=1e-4)


def test_a_misspelled_column_of_added_items_is_an_error(shop):
    with pytest.raises(GrabiError, match="no feature 'color', and the table lacks 'colour'"):
        shop.add_items(SHOP.rename(columns={"colour": "color"}))


def test_added_items_may_be_none_or_have_a_new_colour(shop, tmp_path, caplog):
    (tmp_path / "none.csv").write_text("item,colour\n")
    for none in (SHOP[:0], tmp_path / "none.csv", []):
        assert shop.add_items(none).vectors("items") == shop.vectors("items")
    model = grabi.fit(colours(), QUICK, item_features=SHOP[["item", "colour"]], holdout=0)
    assert len(model.add_items({"item": [60], "colour": ["pink"]}).vectors("items")) == 61
    assert "knows no feature of 1 of these items, such as '60'" in caplog.text


def test_a_model_of_format_2_reads_added_items_as_it_did():
    model = grabi.load(Path(__file__).parents[1] / "fixtures" / "version-2" / "model")
    added = {"item": [7, 8, 9, 10], "kind": ["even|new", "even", "even;new", "new"]}
    vectors = by_id(model.add_items(added), "items")[0][7:]
    assert (vectors[0] == vectors[1]).all() and (vectors[2] == vectors[3]).all()
    assert (vectors[1] != vectors[2]).any()


def test_a_table_of_users_is_no_table_of_items():
    users = ITEMS.rename(columns={"item": "user"})
    with pytest.raises(GrabiError, match=r"table of the users\? .*data\.item_features_id=user"):
        grabi.fit(colours(), QUICK, item_features=users)
    model = grabi.fit(colours(), QUICK, item_features=users, item_features_id="user", holdout=0)
    assert len(model.add_items(users.assign(user=users["user"] + 1)).vectors("items")) == 61


@pytest.mark.parametrize("keys", [{}, {"holdout": 0, "ranks": 2}, {"split": "time"}], ids=str)
def test_features_never_undo_a_filter(fit, keys):
    """Item 60 has too few edges, item 61 has only a user with too few, and item 62 is new."""
    rare = pd.DataFrame({"user": [0, 100], "item": [60, 61]})
    edges = pd.concat([rare, colours().sample(frac=1, random_state=0)]).assign(time=range(722))
    features = pd.DataFrame({"item": range(63), "genre": np.tile(GENRES, 21)})
    model = fit(edges, QUICK, item_features=features, min_item=2, min_user=2, **keys)
    assert model.vectors("items")["id"].to_pylist() == [*range(60), 62]


@pytest.mark.parametrize("ranks", [1, 2])
def test_embeddings_place_cold_items(fit, ranks):
    vectors = np.tile(np.eye(3, dtype=np.float32), (20, 2)) + np.float32(0.01)
    train, cold = log()
    model = fit(train, ALGOS["ials"], test=cold, item_features=vectors, k=5, ranks=ranks)
    best = (cold.user % 3 == cold["item"] % 3).groupby(cold.user).mean().mean()
    found = model.summary["cold"]
    assert [found[name]["recall@5"] for name in ("metrics", "tfidf")] == pytest.approx([best] * 2)
    with pytest.raises(GrabiError, match="lists of 2 numbers, but the model was trained with 6"):
        model.add_items(([60], np.ones((1, 2))))


def test_the_highest_scores_are_those_of_a_stable_sort():
    scores = np.random.default_rng(0).integers(0, 6, 40).astype(float)
    for k in (1, 9, 40):
        assert (_highest(scores, k) == np.argsort(-scores, kind="stable")[:k]).all()
