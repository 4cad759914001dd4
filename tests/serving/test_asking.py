"""Explanations, visitors, carts and filters. No user may get another's list."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import grabi
from grabi import GrabiError
from support import by_id, command, dense, ratings

EDGES = ratings()
FRAME = EDGES.to_pandas()
SETTLED = {"dim": 5, "epochs": 150, "cg_steps": 10, "reg": 2}


@pytest.fixture(scope="module")
def model():
    return grabi.fit(EDGES, grabi.IALS(alpha=1, **SETTLED))


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("asking")
    model.save(folder / "model")
    return folder


def items_of(table):
    return table["item"].to_pylist()


def own_items(user):
    return FRAME["item"][FRAME.user == user].tolist()


def test_the_shares_of_a_users_items_add_up_to_one(model):
    (x, _), (y, _) = by_id(model, "users"), by_id(model, "items")
    values, item = dense(EDGES)[0][3], items_of(model.recommend(3))[0]
    system = y.T * (1 + values) @ y + 2 * np.eye(5)
    parts = y[item] @ np.linalg.solve(system, y.T * (1 + values) * (values > 0))
    assert parts.sum() == pytest.approx(x[3] @ y[item], abs=1e-3)

    found = model.explain(3, item, k=100).to_pandas()
    assert list(found) == ["user", "item", "because", "share"]
    assert sorted(found.because) == own_items(3) and found.share.is_monotonic_decreasing
    assert found.share.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(found.share, parts[found.because] / parts.sum(), atol=1e-4)


def test_a_rating_is_the_mean_and_the_items_bias_and_the_amounts():
    model = grabi.fit(EDGES, grabi.ALS(**SETTLED))
    (best,) = model.recommend(3, k=1).to_pylist()
    found = model.explain(3, best["item"], k=100).to_pandas()
    total = FRAME.rating.mean() + found.bias[0] + found.amount.sum()
    assert total == pytest.approx(best["score"], abs=2e-3)


def test_softmax_shares_are_positive_and_add_up_to_one():
    model = grabi.fit(EDGES, grabi.Softmax(dim=5, epochs=3))
    shares = model.explain(3, items_of(model.recommend(3))[0], k=100)["share"].to_numpy()
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_lists_come_with_reasons_and_titles(model, folder, ranks):
    titles = pd.DataFrame({"item": range(25), "title": [f"Film {n}" for n in range(25)]})
    titles.to_csv(folder / "titles.csv", index=False)
    keys = "model=model", "users=3,4", "k=2", "because=2", "titles=titles.csv", f"ranks={ranks}"
    found = pd.read_csv(io.StringIO(command("recommend", *keys, cwd=folder, check=True).stdout))
    assert len(found) == 8
    for (user, item), rows in found.groupby(["user", "item"]):
        expected = model.explain(user, item, 2, titles=titles).to_pandas()
        assert rows.because.tolist() == expected.because.tolist()
        assert rows.because_title.tolist() == [f"Film {n}" for n in rows.because]
        assert expected.title.tolist() == rows.title.tolist() == [f"Film {item}"] * 2


def test_a_visitor_is_a_list_of_items():
    model = grabi.fit(EDGES.drop_columns("rating"), grabi.IALS(alpha=1, **SETTLED))
    assert items_of(model.recommend(history=own_items(3))) == items_of(model.recommend(3))

    cart = items_of(model.recommend(3, k=2))
    with_cart = model.recommend(3, add=cart)
    assert items_of(with_cart) == items_of(model.recommend(history=own_items(3) + cart))
    assert set(with_cart["user"].to_pylist()) == {3}


@pytest.mark.parametrize(
    "algo", [grabi.ALS(dim=5), grabi.IALS(dim=5), grabi.Softmax(dim=5, epochs=1)], ids=str
)
def test_a_visitors_quick_path_gives_the_bits_of_the_general_one(algo):
    model = grabi.fit(EDGES, algo)
    for items in ([7, 3, 5], [7, 7, 5], [7, 99, 5], ["7", "3", "5"]):
        visit = {"user": ["new"] * 3, "item": items, "rating": [5, 1.5, 2]}
        assert model.recommend(history=visit, k=30) == model.recommend(
            history=pa.table(visit), k=30
        )


def test_several_items_are_taken_together(model):
    y = by_id(model, "items")[0]
    units = y / np.linalg.norm(y, axis=1, keepdims=True)
    expected = [n for n in np.argsort(-units @ (units[1] + units[2])) if n not in (1, 2)]
    assert model.similar([1, 2], k=5, together=True)["similar"].to_pylist() == expected[:5]


@pytest.mark.parametrize("form", ["tuples", "frame", "file"])
def test_a_denied_pair_binds_only_its_user(model, form, tmp_path):
    before = model.recommend([3, 4], k=4).to_pandas().groupby("user")["item"].agg(list)
    pairs = pd.DataFrame({"user": [3, 5], "item": [before[3][0], before[4][0]]})
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    forms = {"tuples": [*map(tuple, pairs.to_numpy())], "frame": pairs}
    deny = forms.get(form, tmp_path / "pairs.csv")
    after = model.recommend([3, 4], k=3, deny=deny).to_pandas().groupby("user")["item"].agg(list)
    assert after.tolist() == [before[3][1:], before[4][:3]]


def test_a_user_outside_the_history_keeps_its_vector_and_its_seen_items(model):
    history = {"user": ["new"], "item": [5], "rating": [4]}
    found = model.recommend([3, "new"], history=history, flag_fallback=True).to_pandas()
    assert found["item"][found.user == "3"].tolist() == items_of(model.recommend(3))
    assert not found.fallback.any()


def test_a_matrix_has_a_row_for_each_user_that_is_asked_for(model):
    matrix = scipy.sparse.csr_array(dense(EDGES)[0])
    found = model.recommend([7, 3], history=matrix[[7, 3]])
    assert items_of(found) == items_of(model.recommend([7, 3]))
    with pytest.raises(GrabiError, match="order of the users"):
        model.recommend([1, 0], history=matrix[[1, 0]])


@pytest.mark.parametrize("value", [0, -1])
def test_a_user_who_likes_nothing_gets_the_fallback(value):
    edges = FRAME.assign(rating=FRAME.rating.where(FRAME.user != 3, value))
    model = grabi.fit(edges, grabi.IALS(dim=5))
    found = model.recommend(3, k=3, flag_fallback=True, keep_seen=True)
    likes = edges[edges.rating >= 3].groupby("item").size()
    assert found["fallback"].to_pylist() == [True] * 3
    assert likes[items_of(found)].tolist() == likes.nlargest(3).tolist()


def test_an_id_is_not_mistaken_for_a_folder(model, folder):
    (folder / "1").mkdir()
    found = command("similar", "model=model", "items=1", cwd=folder, check=True).stdout
    assert pd.read_csv(io.StringIO(found)).similar.tolist() == model.similar(1)[1].to_pylist()


def test_a_user_who_is_asked_for_twice_is_answered_twice(model):
    assert model.recommend([1, 2, 1], k=1)["user"].to_pylist() == [1, 2, 1]


def test_what_a_notebook_needs(model, tmp_path, capsys):
    assert (model.predict(FRAME) == model.predict(FRAME.user, FRAME["item"])).all()
    assert grabi.fit(FRAME, dim=5, epochs=2, progress=True).algo == grabi.ALS(dim=5, epochs=2)
    assert "2/2" in capsys.readouterr().err

    again = grabi.fit(FRAME, init=model, epochs=1)
    assert again.algo == replace(model.algo, epochs=1)
    assert items_of(again.recommend(3)) == items_of(model.recommend(3))

    assert 'srcdoc="&lt;!doctype html' in model._repr_html_().lower()
    model.save(tmp_path / "model")
    assert "ials" in (tmp_path / "model" / "report.html").read_text()


def test_explaining_an_unknown_id_is_an_error(model):
    with pytest.raises(GrabiError, match="has not seen the item 'nothing'"):
        model.explain(3, "nothing")
