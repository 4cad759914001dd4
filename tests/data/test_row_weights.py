"""`data.weight`: a column that says how much each row counts."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import grabi
from grabi import GrabiError
from support import colours, rated_colours, read, scores

IALS, ALS = grabi.IALS(dim=5, epochs=3, alpha=3, reg=1), grabi.ALS(dim=5, epochs=3)
KINDS = {"view": 0.5, "buy": 4}


def weighted(log):
    kinds = pd.Series(np.random.default_rng(0).choice([*KINDS], len(log)))
    return log.assign(event=kinds), log.assign(trust=kinds.map(KINDS))


@pytest.mark.parametrize(("log", "algo"), [(colours(), IALS), (rated_colours(), ALS)])
def test_a_rows_own_weight_acts_as_that_of_its_kind(log, algo):
    by_kind, own = weighted(log)
    model, expected = grabi.fit(own, algo, weight="trust"), grabi.fit(by_kind, algo, weights=KINDS)
    np.testing.assert_array_equal(scores(model), scores(expected))
    assert np.abs(scores(model) - scores(grabi.fit(log, algo))).max() > 0.1
    assert model.recommend(history=own[own.user == 3]) == expected.recommend(
        history=by_kind[by_kind.user == 3]
    )
    assert len(model.recommend(history=log[log.user == 3], k=5)) == 5


def test_weights_multiply_and_0_drops_the_row():
    rows = {"user": [1, 1, 2], "item": [1, 1, 2], "event": ["view", "buy", "buy"], "w": [3, 2, 0]}
    log = pa.table(rows | {"day": ["2024-01-01", "2024-01-02", "2024-01-02"]})
    assert read(log, weight="w", weights=KINDS, half_life="1d") == [(1, 1, 3 * 0.5 / 2 + 2 * 4)]


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("user;item;rating;weight\n1;2;4;0,5\n3;4;5;2\n", "weight"),
        ("1,2,4,0.5\n3,4,5,2\n", 3),
        ("1,2,0.5,4\n3,4,2,5\n", 2),
        ('{"user":1,"item":2,"rating":4,"w":0.5}\n{"user":3,"item":4,"rating":5,"w":2}\n', "w"),
    ],
)
def test_weights_are_read_as_values_are(tmp_path, text, key):
    (tmp_path / "log").write_text(text)
    assert read(tmp_path / "log", weight=key) == [(1, 2, 4, 0.5), (3, 4, 5, 2)]


@pytest.mark.parametrize(("cell", "cause"), [("-1", "negative"), ("", "empty"), ("x", "finite")])
def test_a_bad_weight_is_named(tmp_path, cell, cause):
    (tmp_path / "log").write_text(f"user,item,w\n1,2,3\n3,4,{cell}\n")
    with pytest.raises(GrabiError, match=f"line 3: the weight .*{cause}"):
        read(tmp_path / "log", weight="w")
    assert read(tmp_path / "log", weight="w", bad_rows="skip") == [(1, 2, 3)]


def test_weights_are_never_dropped_in_silence(tmp_path):
    own = weighted(colours())[1]
    model = grabi.fit(own, IALS, weight="trust", test=colours(seed=1))
    with pytest.raises(GrabiError, match=r"data\.weight"):
        grabi.fit(colours(), IALS, init=model)
    assert grabi.fit(own, IALS, init=model).summary["data"]["weighted"]
    assert "weighted" not in grabi.fit(colours(), IALS, init=model, weight="none").summary["data"]
    (tmp_path / "lists").write_text("1 2 3\n4 5\n")
    with pytest.raises(GrabiError, match=r"data\.weight"):
        read(tmp_path / "lists", format="adjacency", weight=2)


def test_a_half_life_keeps_small_weights_apart():
    log = pa.table({"user": [1, 2], "item": [1, 2], "w": [2.0**-30, 2.0**-29], "time": [10**9] * 2})
    assert read(log, weight="w", half_life="1d") == [(1, 1, 2.0**-30), (2, 2, 2.0**-29)]
