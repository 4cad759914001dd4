"""Splits, filters, baselines and cold ids."""

import numpy as np
import pyarrow as pa
import pytest

import grabi
from grabi.config.data import Data
from grabi.data.dataset import load_dataset
from grabi.data.stored import EdgeRows
from support import dense, ratings, rms

EDGES = ratings(120, 60)
TIMED = EDGES.append_column(
    "time", [np.random.default_rng(0).integers(10**9, 10**9 + 500, len(EDGES))]
)
SMALL = grabi.ALS(dim=5, epochs=3)


def split(world, edges, keys):
    dataset = load_dataset(Data(**keys), 0, world, edges)
    return {
        name: EdgeRows(graph)(slice(None))
        for name, graph in {"train": dataset.train, **dataset.held_out}.items()
    }


def frames(on_ranks, ranks, **keys):
    found, times = on_ranks(ranks, split, TIMED, keys), TIMED.to_pandas()
    parts = {name: pa.concat_tables(some[name] for some in found).to_pandas() for name in found[0]}
    return {
        name: part.merge(times).sort_values(["user", "item"], ignore_index=True)
        for name, part in parts.items()
    }


def test_a_split_by_time_holds_out_the_future(on_ranks):
    parts = frames(on_ranks, 3, split="time", holdout=0.2, validation=0.1)
    assert parts["train"].time.max() < parts["validation"].time.min()
    assert parts["validation"].time.max() < parts["test"].time.min()
    assert 0.19 < len(parts["test"]) / len(EDGES) <= 0.2
    assert sum(map(len, parts.values())) == len(EDGES)


def test_leave_last_out_takes_each_users_latest_edge(on_ranks):
    parts = frames(on_ranks, 3, split="last")
    assert parts["test"].user.tolist() == list(range(120))
    assert (parts["test"].time >= parts["train"].groupby("user").time.max()).all()
    assert parts["test"].equals(frames(on_ranks, 1, split="last")["test"])


def test_minimum_counts_hold_on_both_sides_at_once(on_ranks):
    seen = dense(EDGES)[1]
    while (
        kept := seen & (seen.sum(1, keepdims=True) >= 14) & (seen.sum(0) >= 27)
    ).sum() < seen.sum():
        seen = kept
    train = frames(on_ranks, 3, min_user=14, min_item=27, holdout=0)["train"]
    assert 0 < seen.sum() < len(EDGES)
    assert np.array_equal([train.user, train["item"]], np.nonzero(seen))


@pytest.mark.parametrize("ranks", [1, 3])
def test_cold_ids_are_counted_and_repeats_are_flagged(fit, ranks):
    test = pa.table(
        {"user": [500, 501, 3, 4, 0], "item": [1, 900, 900, 901, 0], "rating": [3, 4, 5, 1, 2]}
    )
    model = fit(EDGES, SMALL, test=test, ranks=ranks)
    assert model.summary["test"] == {
        "edges": 5,
        "cold_users": 2,
        "cold_items": 2,
        "cold_edges": 4,
        "repeats": 1,
        "trained": 1,
    }
    errors = model.predict(test["user"], test["item"]) - test["rating"].to_numpy()
    assert model.summary["metrics"]["rmse"] == pytest.approx(rms(errors[:-1]))
    assert model.evaluate(test)["metrics"] == pytest.approx(model.summary["metrics"])


def test_the_baselines(fit):
    held = np.arange(len(EDGES)) % 7 == 3
    train, test = EDGES.filter(~held), EDGES.filter(held)
    (values, seen), (wanted, asked) = dense(train), dense(test)
    baseline = fit(train, SMALL, test=test, k=5, ranks=3).summary["baseline"]

    mean, users = values[seen].mean(), np.zeros((120, 1))
    for _ in range(3):
        items = ((values - mean - users) * seen).sum(0) / (seen.sum(0) + 4)
        users = ((values - mean - items) * seen).sum(1, keepdims=True) / (
            seen.sum(1, keepdims=True) + 4
        )
    assert baseline["rmse"] == pytest.approx(
        rms(((mean + users + items).clip(1, 5) - wanted)[asked])
    )

    order, asked = sorted(range(60), key=lambda n: (-sum(values[:, n] >= 3), str(n))), wanted >= 3
    recalls = [
        asked[user, [item for item in order if not seen[user, item]][:5]].sum() / asked[user].sum()
        for user in np.flatnonzero(asked.any(1))
    ]
    assert baseline["recall@5"] == pytest.approx(np.mean(recalls))
