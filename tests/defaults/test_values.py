"""What a log's values are taken for, and that a dislike never attracts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import grabi
from grabi import GrabiError
from grabi.config.data import Data
from grabi.data.values import resolved
from support import colours, items_of, rated_colours, read, scores

CLICKS, RATINGS = colours(), rated_colours()
SMALL = {"algo.dim": 5, "algo.epochs": 5}
DRAWS = {
    "stars": lambda random, n: random.choice(5, n, p=[0.06, 0.11, 0.27, 0.34, 0.22]) + 1,
    "high stars": lambda random, n: random.integers(4, 6, n),
    "half stars": lambda random, n: random.integers(1, 11, n) / 2,
    "ten": lambda random, n: random.binomial(10, 0.7, n),
    "percent": lambda random, n: random.integers(0, 101, n),
    "thumbs": lambda random, n: random.choice([-1, 1], n, p=[0.3, 0.7]),
    "plays": lambda random, n: random.lognormal(4, 2, n).round() + 1,
    "quantities": lambda random, n: random.geometric(0.6, n),
    "ones": lambda random, n: np.ones(n),
}


def meaning(name, values):
    data = resolved(Data(), name, np.asarray(values, np.float32))
    return data.value_kind, data.scale, data.duplicates


@pytest.mark.parametrize(
    ("name", "draw", "expected"),
    [
        ("", "stars", ("ratings", [1, 5], "mean")),
        ("rating", "high stars", ("ratings", [1, 5], "mean")),
        ("value", "ten", ("ratings", [1, 10], "mean")),
        ("", "thumbs", ("ratings", [-1, 1], "mean")),
        ("", "plays", ("amounts", None, "sum")),
        ("rating", "plays", ("amounts", None, "sum")),
        ("", "quantities", ("amounts", None, "sum")),
        ("Order Quantity", "stars", ("amounts", None, "sum")),
        ("rating", "ones", ("amounts", None, "mean")),
    ],
)
def test_the_name_decides_and_then_the_statistics(name, draw, expected):
    assert meaning(name, DRAWS[draw](np.random.default_rng(0), 500)) == expected


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(DRAWS)),
    st.sampled_from(["", "value", "rating", "count"]),
    st.integers(0, 1000),
    st.integers(200, 2000),
    st.floats(-1e9, 1e9),
)
def test_one_row_never_changes_what_the_values_are_taken_for(draw, name, seed, rows, odd):
    values = DRAWS[draw](np.random.default_rng(seed), rows)
    assert meaning(name, [odd, *values[1:]]) == meaning(name, values)


def test_a_return_leaves_play_counts_as_they_are():
    log = CLICKS.assign(weight=DRAWS["plays"](np.random.default_rng(0), 720))
    returned = log.assign(weight=[-1, *log.weight[1:]])
    assert grabi.fit(returned, **SMALL).algo.name == "ials"


def test_amounts_add_up_and_ratings_are_averaged():
    rows = {"user": [1] * 10 + [2], "item": [1] * 11, "quantity": [1] * 10 + [2]}
    assert read(grabi.api.as_input(rows)) == [(1, 1, 10), (2, 1, 2)]
    assert grabi.fit(CLICKS.assign(quantity=1 + CLICKS.index % 2), **SMALL).algo.name == "ials"
    rows = {"user": [1, 1, 2], "item": [1, 1, 1], "rating": [2, 5, 4]}
    assert read(grabi.api.as_input(rows)) == [(1, 1, 3.5), (2, 1, 4)]


def test_one_key_overrules_the_reading():
    stars = RATINGS.rename(columns={"rating": "count"})
    assert grabi.fit(stars, value_kind="ratings", **SMALL).algo.name == "als"
    assert grabi.fit(RATINGS, value_kind="amounts", **SMALL).algo.name == "ials"


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_rating_far_off_the_scale_is_a_bad_row(tmp_path, fit, ranks):
    RATINGS.assign(rating=RATINGS.rating.where(RATINGS.index != 700, 55)).to_csv(
        tmp_path / "log.csv", index=False
    )
    with pytest.raises(GrabiError, match=r"line 702: the rating 55 .* 1 to 5"):
        fit(tmp_path / "log.csv", ranks=ranks, **SMALL)
    skipping = grabi.fit(tmp_path / "log.csv", bad_rows="skip", **SMALL)
    assert (scores(skipping) == scores(grabi.fit(RATINGS.drop(700), **SMALL))).all()


@pytest.mark.parametrize("algo", ["auto", "ials", "softmax"])
def test_a_dislike_does_not_attract_and_counts_as_seen(algo):
    model = grabi.fit(RATINGS, algo, **{"algo.dim": 5})
    lists = model.recommend(k=60).to_pandas()
    assert len(lists) == 60 * 60 - len(RATINGS) and not len(lists.merge(RATINGS))

    def visitor(red, green):
        rows = {"user": [99] * 4, "item": [0, 3, 6, 1], "rating": [red] * 3 + [green]}
        return items_of(model.recommend(history=rows, k=56))

    assert {item % 3 for item in visitor(5, 1)[:5]} == {0}
    assert {item % 3 for item in visitor(0.5, 4)[:5]} == {1}
    assert not {0, 3, 6, 1} & {*visitor(1, 1)}


def test_a_log_of_only_high_ratings_has_no_dislikes():
    model = grabi.fit(RATINGS[RATINGS.rating > 3], **SMALL)
    assert "likes" not in model.vectors("items").column_names


def test_a_dislike_is_no_hit_unless_min_hit_says_so():
    model, test = grabi.fit(RATINGS.iloc[::2], **SMALL), RATINGS.iloc[1::2].assign(rating=1)
    assert "recall@20" not in model.evaluate(test)["metrics"]
    assert model.evaluate(test, min_hit=1)["metrics"]["recall@20"] > 0


@pytest.mark.parametrize("column", ["feedback", "opinion"])
def test_kinds_that_speak_against_an_item_raise_a_question(column):
    log = RATINGS[["user", "item"]].assign(
        **{column: np.where(RATINGS.rating > 3, "like", "dislike")}
    )
    with pytest.raises(GrabiError, match=r"data.weights=\{like:1,dislike:-1\}"):
        grabi.fit(log, **SMALL)
    model = grabi.fit(log, weights={"like": 1, "dislike": -1}, **SMALL)
    lists = model.recommend(k=5).to_pandas()
    assert (lists.user % 3 == lists["item"] % 3).mean() > 0.95
    assert not len(model.recommend(k=60).to_pandas().merge(log))


def test_a_price_is_no_rating():
    log = pd.DataFrame(
        {
            "event_time": "2019-10-01 00:00:00 UTC",
            "event_type": "view",
            "product_id": CLICKS["item"],
            "price": 1.5 + CLICKS["item"],
            "user_id": CLICKS.user,
        }
    )
    model = grabi.fit(log, weights={"view": 1}, **SMALL)
    assert model.algo.name == "ials" and not model.summary["data"]["has_values"]
