"""Rules, against brute force."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grabi
from grabi.cli.config import run_jobs
from support import by_id, colours, command, items_of

LOG = colours()
_RANDOM = np.random.default_rng(0)
#: The table lacks the model's items 57 to 59, and has one that the model lacks.
ITEMS = pd.DataFrame(
    {
        "item": [*range(57), 99],
        "stock": np.where(_RANDOM.random(58) < 0.1, np.nan, _RANDOM.integers(0, 4, 58)),
        "kind": _RANDOM.choice(["mug", "bag", "=1+1", None], 58),
        "family": _RANDOM.integers(0, 6, 58),
        "new": _RANDOM.random(58) < 0.3,
        "since": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(58), "D"),
    }
)
CONDITIONS = {
    ("stock", ">", 0): ITEMS.stock > 0,
    ("stock", "!=", 2.0): ITEMS.stock.notna() & (ITEMS.stock != 2),
    ("kind", "in", ("mug", "=1+1")): ITEMS.kind.isin(["mug", "=1+1"]),
    ("kind", "not in", ("bag",)): ITEMS.kind.notna() & (ITEMS.kind != "bag"),
    ("kind", "==", "__import__('os')"): ITEMS.kind == "__import__('os')",
    ("family", "<=", 3.5): ITEMS.family <= 3,
    ("family", "<", "1e1"): ITEMS.family < 10,
    ("new", "=", False): ~ITEMS.new,
    ("since", ">=", "2024-01-10"): ITEMS.since >= "2024-01-10",
}


@pytest.fixture(scope="module")
def model():
    return grabi.fit(LOG, dim=5)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("rules") / "items.csv"
    ITEMS.to_csv(path, index=False, sep=";")
    return path


def brute_force(scores, where, max_per, k):
    rows, chosen, counts = ITEMS.set_index("item").to_dict("index"), [], Counter()
    passing = {*ITEMS["item"][np.all([CONDITIONS[c] for c in where], 0)]} if where else {*range(60)}
    for item in sorted(scores, key=lambda item: (-scores[item], str(item))):
        groups = [(name, rows[item][name]) for name in max_per if item in rows]
        groups = [group for group in groups if not pd.isna(group[1])]
        if item in passing and all(counts[group] < max_per[group[0]] for group in groups):
            chosen.append(item)
            counts.update(groups)
    return chosen[:k]


@given(
    st.lists(st.sampled_from([*CONDITIONS]), max_size=2),
    st.dictionaries(st.sampled_from(["kind", "family"]), st.integers(1, 3)),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1, 3, 12]),
)
def test_where_max_per_and_boost_are_exact(model, file, where, max_per, boost, from_file, k):
    rules = grabi.Rules(file if from_file else ITEMS, where, max_per, "family" if boost else None)
    (x, _), (y, _) = by_id(model, "users"), by_id(model, "items")
    table = x @ y.T
    ranks = ITEMS.family.rank().to_numpy()
    gains = np.r_[((ranks - ranks.min()) / np.ptp(ranks))[:57], 0, 0, 0]
    table += boost * 0.5 * table.var(1).mean() ** 0.5 * gains
    found = model.recommend(k=k, rules=rules, deny=[1]).to_pandas()
    for user in range(0, 60, 7):
        unseen = {*range(60)} - {1, *LOG["item"][LOG.user == user]}
        expected = brute_force({item: table[user, item] for item in unseen}, where, max_per, k)
        assert found["item"][found.user == user].tolist() == expected
        assert items_of(model.recommend(user, k, rules=rules, deny=[1])) == expected


def test_they_hold_in_every_kind_of_list():
    model, where, caps = grabi.fit(LOG, dim=5, links=True), [("stock", ">", 0)], {"kind": 1}
    rules = grabi.Rules(ITEMS, where, caps)
    for ask, column in (
        (lambda **keys: model.recommend([5, 6], **keys), "item"),
        (lambda **keys: model.recommend(history=[0, 3], allow=range(40), **keys), "item"),
        (lambda **keys: model.recommend("nobody", **keys), "item"),
        (lambda **keys: model.similar(4, **keys), "similar"),
    ):
        everything, found = (
            ask(**keys).to_pandas() for keys in ({"k": 60}, {"k": 6, "rules": rules})
        )
        for one, rows in everything.groupby(everything.columns[0]):
            expected = brute_force(dict(zip(rows[column], rows.score, strict=True)), where, caps, 6)
            assert found[column][found.iloc[:, 0] == one].tolist() == expected


def test_evaluate_shows_what_diversity_and_novelty_buy(model):
    test = colours(seed=1)
    plain, varied, novel = (
        model.evaluate(test, k=5, rules=rules)
        for rules in (None, grabi.Rules(diversity=0.9), grabi.Rules(novelty=1))
    )
    assert varied["lists"]["variety@5"] > plain["lists"]["variety@5"] + 0.2
    assert varied["metrics"]["recall@5"] < plain["metrics"]["recall@5"]
    assert novel["lists"]["popularity@5"] < plain["lists"]["popularity@5"]
    degrees = LOG["item"].value_counts()[items_of(model.recommend(k=5))]
    assert plain["lists"]["popularity@5"] == pytest.approx(degrees.mean() / 60)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": [("stok", ">", 0)]}, "Did you mean 'stock'"),
        ({"max_per": {"colour": 1}}, "column in max_per"),
        ({"boost": "kind"}, "needs the column 'kind' as double"),
        ({"where": [("kind", ">", 0)]}, "needs the column 'kind' as double"),
        ({"where": "stock > 0"}, "a list of conditions"),
        ({"where": [("stock", "like", 0)]}, "operator in where"),
        ({"where": [("kind", "in", "mug")]}, "takes a list"),
        ({"max_per": {"kind": 0}}, "whole numbers from 1"),
        ({"diversity": 2}, "from 0 to 1"),
        ({"items": pd.concat([ITEMS, ITEMS[:1]])}, "several rows for the item '0'"),
        ({"items": ITEMS.assign(item=ITEMS["item"] + 1000)}, "None of the ids"),
    ],
)
def test_a_rule_that_cannot_be_understood_is_an_error(model, keys, message):
    with pytest.raises(grabi.GrabiError, match=message):
        model.recommend(1, rules=grabi.Rules(**{"items": ITEMS} | keys))


def test_a_yaml_file_gives_the_same_lists_on_several_ranks(model, file, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    keys = {"where": [["stock", ">", 0]], "max_per": {"kind": 1}, "boost": "new", "diversity": 0.3}
    path = file.with_name("rules.yaml")
    path.write_text(json.dumps(keys | {"items": "items.csv"}))
    command("recommend", "model=m", f"rules={path}", "k=4", "out=a.parquet", torchrun=2, check=True)
    found = pd.read_parquet("a.parquet").sort_values(["user", "rank"], ignore_index=True)
    expected = model.recommend(k=4, rules=grabi.Rules(ITEMS, **keys)).to_pandas()
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)

    Path("bad.yaml").write_text("where: !!python/object/apply:os.getcwd []")
    with pytest.raises(grabi.GrabiError, match="is not YAML"):
        run_jobs("similar", ["model=m", "rules=bad.yaml"])
