"""Time, kinds of event and repeats: what is learned, what is held out, and what counts as a hit."""

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi import GrabiError
from support import command, ratings, read, scores

DAY = 86_400
SMALL = grabi.IALS(dim=5, epochs=3, alpha=3, reg=1)
KINDS = {"view": 1, "cart": 3, "buy": 10}


def log_of(*rows):
    """Rows of a user, an item, a kind and a day."""
    frame = pd.DataFrame(rows, columns=["user", "item", "event", "time"])
    return frame.assign(time=10**9 + DAY * frame.time)


def shop(rows=3000):
    """Customers who mostly buy the same few things again, over 100 days."""
    random = np.random.default_rng(0)
    users = random.integers(0, 60, rows)
    items = np.where(random.random(rows) < 0.6, users, random.integers(0, 70, rows))
    kinds = random.choice([*KINDS], rows)
    return log_of(*zip(users, items, kinds, random.integers(0, 100, rows), strict=True))


def stored_edges(model):
    edges = model._trained.seen.graph.edges
    return {name: sorted(getattr(edges, name).tolist()) for name in ("weights", "targets")}


def test_rows_are_weighed_and_then_merged():
    log = log_of(("a", "x", "view", 0), ("a", "x", "buy", 10), ("b", "y", "cart", 20))
    model = grabi.fit(log, SMALL, weights=KINDS, target="buy", half_life="10d")
    assert stored_edges(model) == {"weights": [3, 1 / 4 + 10 / 2], "targets": [False, True]}


def test_ages_count_back_from_the_last_training_row():
    log = log_of(("a", "x", "buy", 0), ("b", "y", "buy", 1), ("a", "y", "buy", 500))
    model = grabi.fit(log, SMALL, half_life="24h", target="buy", split_at=10**9 + 2 * DAY)
    assert stored_edges(model)["weights"] == [0.5, 1]


@pytest.mark.parametrize("ranks", [1, 3])
def test_rows_are_split_before_repeats_merge(fit, ranks):
    log, moment = shop(), 10**9 + 80 * DAY
    model = fit(log, SMALL, split_at=moment, duplicates="sum", ranks=ranks)
    past, later = log[log.time <= moment], log[log.time > moment]
    alone = grabi.fit(past, SMALL, duplicates="sum")
    np.testing.assert_allclose(scores(model), scores(alone), atol=1e-3)
    assert model.summary["test"]["edges"] == len(later[["user", "item"]].drop_duplicates())


def recall_of(lists, wanted):
    wanted = wanted.groupby("user")["item"].agg(set)
    shown = lists.groupby("user")["item"].agg(set)
    return np.mean([len(items & shown[user]) / len(items) for user, items in wanted.items()])


@pytest.mark.parametrize("keep_seen", [False, True])
@pytest.mark.parametrize("target", [None, "buy"])
def test_the_metrics_are_those_of_the_lists(fit, target, keep_seen):
    log, moment = shop(), 10**9 + 80 * DAY
    algo = grabi.IALS(**vars(SMALL) | {"repeats": 0.5})
    keys = {"weights": KINDS, "target": target, "split_at": moment}
    model = fit(log, algo, keep_seen=keep_seen, k=5, ranks=2, **keys)

    counted = log[log.event == target] if target else log
    past, wanted = counted[counted.time <= moment], counted[counted.time > moment]
    if not keep_seen:
        repeats = wanted.set_index(["user", "item"]).index.isin(
            past.set_index(["user", "item"]).index
        )
        wanted = wanted[~repeats]
    lists = model.recommend(k=5, keep_seen=keep_seen).to_pandas()
    assert model.summary["metrics"]["recall@5"] == pytest.approx(recall_of(lists, wanted))
    assert bool(len(lists.merge(past))) == keep_seen
    assert model.summary["baselines"].keys() == {"recent", *["again"] * keep_seen}


def test_a_users_own_counts_join_the_score():
    log, algo = shop(), grabi.IALS(**vars(SMALL) | {"repeats": 0.5})
    model = grabi.fit(log, algo, weights=KINDS)
    amounts = log.event.map(KINDS).groupby([log.user, log["item"]]).sum().unstack(fill_value=0)
    expected = np.sort(scores(model) + 0.5 * np.log1p(amounts.to_numpy()))[:, :-6:-1]
    found = model.recommend(k=5, keep_seen=True)["score"].to_numpy().reshape(-1, 5)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_what_was_only_viewed_gains_without_keep_seen():
    log, algo = shop(400), grabi.IALS(**vars(SMALL) | {"repeats": 100})
    model = grabi.fit(log, algo, weights=KINDS, target="buy")
    own = log[log.user == 3].groupby("item").event.agg(set)
    viewed = {item for item, kinds in own.items() if "buy" not in kinds}
    assert {*model.recommend(3, k=len(viewed))["item"].to_pylist()} == viewed


def test_recent_bestsellers_and_buying_again():
    old = [(f"u{n}", "old", "buy", 0) for n in range(40)]
    new = [("u0", "new", "buy", 9), ("u1", "new", "buy", 9), ("me", "mine", "buy", 1)]
    later = [("me", "new", "buy", 11), ("me", "mine", "buy", 11), ("u5", "new", "buy", 11)]
    log, keys = log_of(*old, *new, *later), {"split_at": 10**9 + 10 * DAY, "keep_seen": True}
    summary = grabi.fit(log, SMALL, k=1, **keys).summary
    rules = {"popularity": summary["baseline"], **summary["baselines"]}
    recalls = {name: metrics["recall@1"] for name, metrics in rules.items()}
    assert recalls == {"popularity": 0, "recent": (1 / 2 + 1) / 2, "again": (1 / 2 + 0) / 2}


@pytest.mark.slow
def test_tune_searches_the_half_life_and_the_share_of_repeats():
    model = grabi.tune(
        shop(), algo="ials", split_at=10**9 + 80 * DAY, keep_seen=True, trials=7, most_dim=32
    )
    trials = model.summary["tuning"]["trials"]
    assert len({trial.get("half_life") for trial in trials}) >= 4
    assert len({trial["options"]["repeats"] for trial in trials}) > 1


def test_shards_carry_the_weights(tmp_path):
    shop().to_csv(path := tmp_path / "log.csv", index=False)
    keys = f"data.path={path}", "data.weights={view:1,cart:3,buy:10}", "data.half_life=20d"
    command("partition", *keys, "data.holdout=0", f"out={tmp_path}/shards", check=True)
    direct = grabi.fit(path, SMALL, weights=KINDS, half_life="20d")
    stored = grabi.fit(algo=SMALL, shards=tmp_path / "shards")
    np.testing.assert_allclose(scores(stored), scores(direct), atol=1e-5)
    assert np.abs(scores(direct) - scores(grabi.fit(path, SMALL))).max() > 0.1


def test_a_model_reads_a_history_and_test_edges_as_it_read_its_log(tmp_path):
    log = shop().set_axis(["who", "what", "how", "when"], axis=1)[["what", "how", "when", "who"]]
    keys = {"user": "who", "item": "what", "event": "how", "time": "when", "half_life": "30d"}
    algo = grabi.IALS(dim=5, epochs=60, alpha=1, reg=5, cg_steps=10)
    grabi.fit(log, algo, weights=KINDS, target="buy", **keys).save(tmp_path / "model")
    model = grabi.load(tmp_path / "model")
    trained, folded = model.recommend(3, k=5), model.recommend(history=log[log.who == 3], k=5)
    assert folded["item"] == trained["item"]
    np.testing.assert_allclose(folded["score"], trained["score"], atol=0.01)
    assert model.evaluate(log, include_trained=True)["test"]["cold_edges"] == 0


def test_an_unused_column_of_events_gets_a_notice(caplog):
    grabi.fit(shop(), SMALL)
    assert "data.weights" in caplog.text


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"half_life": "30"}, "half_life=30 is not a duration"),
        ({"half_life": "0d"}, "not a duration"),
        ({"half_life": "3m"}, "not a duration"),
        ({"weights": {"view": 1, "buy": 10}}, "cart"),
        ({"weights": {"view": "much"}}, "a number from"),
        ({"target": "bought"}, "bought"),
        ({"split_at": "soon"}, "not a date"),
        ({"split_at": "2030-01-01"}, "No row is later"),
        ({"split_at": "1990-01-01"}, "Every row is later"),
    ],
    ids=str,
)
def test_a_bad_key_names_its_cause(keys, cause):
    with pytest.raises(GrabiError, match=cause):
        grabi.fit(shop(), SMALL, **keys)


@pytest.mark.parametrize("keys", [{"half_life": "1d"}, {"weights": KINDS}], ids=str)
def test_a_log_without_the_column_is_refused(keys):
    with pytest.raises(GrabiError, match=r"data\.(time|event)"):
        read(ratings(), **keys)


@pytest.mark.parametrize("ranks", [1, 2])
def test_times_a_nanosecond_apart_keep_their_order(fit, ranks):
    users, order = np.arange(200).repeat(4), np.random.default_rng(0).random((200, 4)).argsort()
    times = pd.Timestamp("2024-05-01").as_unit("ns") + pd.to_timedelta(order.ravel(), "ns")
    log = pd.DataFrame({"user": users, "item": np.tile(range(4), 200), "time": times})
    model = fit(log, SMALL, split="last", refit=False, ranks=ranks)
    assert model.recommend(k=1)["item"].to_pylist() == order.argmax(1).tolist()


def test_a_start_from_an_earlier_model_says_what_it_changes(caplog):
    caplog.set_level("INFO", "grabi")
    earlier = grabi.fit(ratings(), grabi.ALS(dim=5, reg=3))
    grabi.fit(ratings(), grabi.ALS(dim=5), init=earlier)
    assert "algo.reg=10.0 (init has 3" in caplog.text


def test_min_hit_is_the_least_value_that_counts():
    edges, test = ratings().to_pandas().iloc[::2], ratings().to_pandas().iloc[1::2]
    model = grabi.fit(edges, SMALL)
    strict = model.evaluate(test, k=5, min_hit=4)["metrics"]["recall@5"]
    assert strict == model.evaluate(test[test.rating >= 4], k=5)["metrics"]["recall@5"]
    assert strict != model.evaluate(test, k=5)["metrics"]["recall@5"]


def test_one_users_history_does_not_age_anothers():
    log = shop()
    model, mine = grabi.fit(log, SMALL, half_life="30d"), log[log.user == 3]
    both = pd.concat([mine, log_of((4, 5, "buy", 500))])
    alone, beside = (model.recommend(3, history=rows)["score"] for rows in (mine, both))
    np.testing.assert_allclose(alone, beside, atol=1e-5)


def test_likely_slips_get_a_warning(caplog):
    grabi.fit(shop(), SMALL, target=["buy", "cartt"])
    assert "No row is of the kind 'cartt'" in caplog.text and "kind 'buy'" not in caplog.text


def test_split_at_cannot_drop_rows_beside_given_test_edges():
    with pytest.raises(GrabiError, match="test cannot act beside"):
        grabi.fit(shop(), SMALL, split_at=10**9 + DAY, test=shop(5))
