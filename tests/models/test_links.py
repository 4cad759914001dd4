"""Links: the dense reference's on any layout, in every list, and found by `tune`."""

import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import dense_links
import grabi
from grabi.cli.config import run_jobs
from grabi.config.links import Links
from grabi.kernels.backends import open_backend
from grabi.models.files import read_model
from grabi.models.links import building
from grabi.models.links.table import LinkRows
from grabi.storage.files import Location
from grabi.trainer.tuning.link_scorer import LinkScorer
from support import TRITON_DEVICE, by_id, colours, command, dense, items_of, ratings

EDGES = ratings()
KINDS = {"view": 1, "buy": 7}
_RANDOM = np.random.default_rng(0)
LOG = EDGES.to_pandas().assign(
    time=10**9 + dense_links.DAY * _RANDOM.integers(0, 9, len(EDGES)),
    event=_RANDOM.choice([*KINDS], len(EDGES)),
)
TIMES = LOG.pivot(index="user", columns="item", values="time").fillna(0).to_numpy()
WEIGHTS = LOG.assign(w=LOG.event.map(KINDS)).pivot(index="user", columns="item", values="w")
STRENGTHS = np.log2(1 + WEIGHTS.fillna(0).to_numpy()) * (dense(EDGES)[0] >= 3)
OPTIONS = Links(
    window=25, history=25, half_life="6d", trend_half_life="1d", history_half_life="3d", per_item=9
)
KEYS = {"links": OPTIONS, "weights": KINDS, "half_life": "4d", "dim": 5, "epochs": 2}


def matrix_of(model):
    rows, size = LinkRows(model._trained.links)(slice(0, None)), len(model.vectors("items"))
    links = np.zeros((size, size))
    links[rows["item"], rows["next"]] = rows["weight"]
    return links


def reference(model):
    (x, _), (y, _) = by_id(model, "users"), by_id(model, "items")
    return dense_links.scores(x, y, STRENGTHS, TIMES, OPTIONS)


def assert_best(table, expected, k=3):
    """The lists have the highest scores in the rows of `expected`, and their items' own."""
    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    np.testing.assert_allclose(table["score"], expected[table["user"], table["item"]], atol=1e-4)
    best = np.sort(expected)[:, : -k - 1 : -1].ravel()
    found = table.sort_values(["user", "rank"])["score"]
    np.testing.assert_allclose(found, best[np.isfinite(best)], atol=1e-4)


def steps(users=150, each=6):
    """Each user walks on from a random item: item n is followed by n + 1."""
    starts, later = _RANDOM.integers(0, 40, users), np.arange(each)
    times = 10**9 + _RANDOM.integers(0, 10**6, (users, 1)) + later
    walks = {"item": ((starts[:, None] + later) % 40).ravel(), "time": times.ravel()}
    return pd.DataFrame({"user": np.arange(users).repeat(each), **walks})


STEPS = steps()


@pytest.fixture(scope="module")
def model():
    return grabi.fit(LOG, "softmax", **KEYS)


@pytest.mark.parametrize(("layers", "shards"), [(1, 1), (1, 3), (2, 2), (4, 1)])
@pytest.mark.parametrize("algo", ["softmax", "ials"])
def test_links_and_lists_match_the_dense_reference(fit, algo, layers, shards):
    layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi"}
    model = fit(LOG, algo, **KEYS, **layout)
    expected = dense_links.table(STRENGTHS, TIMES, OPTIONS)
    np.testing.assert_allclose(matrix_of(model), expected, atol=1e-4)
    assert_best(model.recommend(k=3), np.where(TIMES > 0, -np.inf, reference(model)))
    sent = model.summary["links"]["bytes_sent"]
    assert sent <= model.summary["layout"]["predicted_link_bytes"] <= 4 * sent


def sampled_links(world, folder):
    """With limits that bind: a hub samples its users, and the pairs take several rounds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(building, "MOST_USERS", 8)
        patch.setattr(building, "ROUND_PAIRS", 100)
        linker = building.Linker(read_model(Location.of(folder), world))
        links = linker.build(Links(window=2, per_item=3))
    return LinkRows(links)(slice(0, None)).to_pandas()


def test_samples_and_ties_fall_alike_on_any_layout_and_in_any_row_order(on_ranks, tmp_path):
    for name, rows in (("a", LOG), ("b", LOG[::-1])):
        grabi.fit(rows, "ials", dim=5, epochs=1, keep_times=True, out=tmp_path / name)
    one = sampled_links(grabi.comm.ALONE, tmp_path / "a")
    many = pd.concat(on_ranks(3, sampled_links, tmp_path / "b"), ignore_index=True)
    pd.testing.assert_frame_equal(one, many)
    assert one.groupby("item").size().max() == 3


def test_a_basket_has_no_order():
    basket = {"user": [0] * 4 + [1], "item": [0, 1, 2, 3, 0], "time": [5, 5, 5, 5, 9]}
    links = matrix_of(grabi.fit(basket, "ials", dim=5, epochs=1, links=True))[1:, 1:]
    assert len({*links[~np.eye(3, dtype=bool)]}) == 1 and links.any()


def test_filters_and_repeats_stay_exact(model):
    expected, allowed = reference(model), np.arange(25) % 3 == 0
    for key, barred in (("allow", ~allowed), ("deny", allowed)):
        given = {key: np.flatnonzero(allowed), "keep_seen": True}
        assert_best(model.recommend(k=3, **given), np.where(barred, -np.inf, expected))
        one = model.recommend(0, k=3, **given)
        assert_best(one, np.where(barred, -np.inf, expected)[:1])

    again = grabi.fit(LOG, "softmax", repeats=0.3, **KEYS)
    weights = WEIGHTS.fillna(0).to_numpy() * dense_links.halved(TIMES.max() - TIMES, "4d")
    gains = 0.3 * np.log1p(dense(EDGES)[0] * weights) * (STRENGTHS > 0)
    assert_best(again.recommend(k=3, keep_seen=True), expected + gains)


def test_the_order_of_a_history_counts():
    model = grabi.fit(STEPS, "softmax", dim=5, links=True)
    assert items_of(model.recommend(history=[5, 20], k=1)) == [21]
    assert items_of(model.recommend(history=[20, 5], k=1)) == [6]
    assert items_of(model.recommend(history=[20, 5, 20], k=1)) == [21]
    assert items_of(
        model.recommend(history={"user": ["v", "v"], "item": [5, 20], "time": [9, 8]}, k=1)
    ) == [6]
    far = (STEPS["item"][0] + 20) % 40
    assert items_of(model.recommend(0, add=[far], k=1)) == [(far + 1) % 40]


def test_because_shows_each_vote_exactly(model):
    reasons = model.recommend(k=2, because=25).to_pandas()
    weights = OPTIONS.weight * dense_links.voters(STRENGTHS, TIMES, OPTIONS)
    links = dense_links.table(STRENGTHS, TIMES, OPTIONS)
    votes = weights[reasons.user, reasons.because] * links[reasons.because, reasons["item"]]
    np.testing.assert_allclose(reasons.vote, votes, atol=1e-5)
    assert votes.any() and reasons.groupby(["user", "item"]).share.sum().between(0.99, 1.01).all()
    first = reasons.iloc[0]
    assert model.explain(int(first.user), int(first["item"]))["vote"][0].as_py() == first.vote


def test_links_change_only_the_lists_for_users(model):
    plain = grabi.fit(LOG, "softmax", **KEYS | {"links": False})
    for ask in (lambda m: m.similar(), lambda m: m.recommend_users(), lambda m: m.vectors("items")):
        assert ask(model) == ask(plain)
    assert model.recommend() != plain.recommend()


def test_they_are_saved_exported_and_asked_on_several_ranks(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    for copy in (grabi.load("m"), pickle.loads(pickle.dumps(model))):
        assert copy.recommend() == model.recommend()
    asked = "model=m", "k=3", "because=2", "out=lists.parquet"
    command("recommend", *asked, torchrun=3, check=True)
    found = pd.read_parquet("lists.parquet").sort_values(["user", "rank"], kind="stable")
    expected = model.recommend(k=3, because=2).to_pandas()
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, atol=1e-5)

    run_jobs("export", ["model=m", "out=vectors"])
    links = pd.read_parquet("vectors/links.parquet")
    assert (links.weight == matrix_of(model)[links["item"], links["next"]]).all()
    assert len(links) == np.count_nonzero(matrix_of(model))
    assert "only a part" in json.loads(Path("vectors/export.json").read_text())["links"]["note"]
    run_jobs("export", ["model=m", "out=vectors", "format=tsv", "overwrite=true"])
    assert [path.name for path in Path("vectors").glob("links*")] == ["links.tsv"]


def test_a_gpus_scorer_gives_the_same_lists(model):
    pytest.importorskip("triton")
    scorer = open_backend("triton", torch.device(TRITON_DEVICE), torch.float32).scorer
    on_gpu = grabi.Model(model._trained, scorer=scorer).recommend([1, 2], k=3)
    assert items_of(on_gpu) == items_of(model.recommend([1, 2], k=3))


def test_items_that_are_added_keep_the_links_and_init_inherits_them():
    tags = pd.DataFrame({"item": range(25), "tag": [*"abcde"] * 5})
    model = grabi.fit(LOG, "ials", item_features=tags, **KEYS)
    larger = model.add_items(pd.DataFrame({"item": range(25, 30), "tag": "a"}))
    assert (matrix_of(larger)[:25, :25] == matrix_of(model)).all()
    keys = {"init": model, "item_features": tags, "epochs": 1}
    assert (matrix_of(grabi.fit(LOG, **keys)) == matrix_of(model)).all()
    assert "links" not in grabi.fit(LOG, links=False, **keys).summary


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"algo": "als", "links": True}, "links cannot join the lists of als"),
        ({"ranker": "none", "links": True}, "links cannot join the lists of als"),
        ({"links": False, "links.weight": 2}, "links.weight cannot act beside links=false"),
        ({"links.half_life": "soon"}, "links.half_life=soon is not a duration"),
        ({"links": "yes"}, "links cannot be 'yes'"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(grabi.GrabiError, match=message):
        grabi.fit(LOG, **keys)


TUNING = {"trials": 2, "dim": 5, "epochs": 2, "algo": "softmax"}


def test_tune_finds_links_and_prints_a_command_that_repeats_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    STEPS.to_csv("log.csv", index=False)
    keys = "tune.trials=2", "algo=softmax", "algo.dim=5", "algo.epochs=2", "tune.metric=ndcg@3"
    run_jobs("tune", ["data.path=log.csv", *keys, "out=tuned"])
    assert "each user's last row is held out" in capsys.readouterr().err
    summary = grabi.load("tuned").summary
    without, *linked = (trial["validation"] for trial in summary["tuning"]["link_trials"])
    assert len(linked) < 2 * 8 and max(linked) > without
    assert summary["metrics"]["ndcg@3"] > summary["baselines"]["co-occurrence"]["ndcg@3"] > 0.3

    _, verb, *keys = shlex.split(summary["tuning"]["command"])
    run_jobs(verb, [*keys, "out=again"])
    assert grabi.load("again").recommend() == grabi.load("tuned").recommend()


@pytest.mark.parametrize(
    ("times", "keys", "split"),
    [
        (10**9 + _RANDOM.permutation(720), {}, "time"),
        (10**9 + _RANDOM.permutation(720), {"split": "random"}, "random"),
        (10**9 + np.arange(720), {}, "last"),
        (np.arange(720) % 12, {}, "last"),
        (10**9 + np.arange(720) // 12, {}, "random"),
    ],
    ids=["mingled", "given", "one-visit", "places", "baskets"],
)
def test_tune_validates_by_time_where_it_can(times, keys, split):
    model = grabi.tune(colours().assign(time=times), links=False, **TUNING | keys | {"trials": 1})
    assert model.summary["tuning"]["split"] == split and "links" not in model.summary


def test_tune_leaves_out_links_that_do_not_help():
    harmful = {"links.popularity": 1000.0, "links.weight": 0.0}
    assert "links" not in grabi.tune(colours(), **TUNING, **harmful).summary
    assert "links" in grabi.tune(colours(), links=True, **TUNING, **harmful).summary


def test_a_killed_search_keeps_its_trials_of_links(tmp_path, monkeypatch):
    measure, measured = LinkScorer.score, []

    def killed_once(scorer, model, links):
        measured.append(links)
        if len(measured) == 4:
            raise KeyboardInterrupt
        return measure(scorer, model, links)

    expected = grabi.tune(STEPS, **TUNING)
    tuning = expected.summary["tuning"]
    monkeypatch.setattr(LinkScorer, "score", killed_once)
    with pytest.raises(KeyboardInterrupt):
        grabi.tune(STEPS, out=tmp_path, **TUNING)
    assert grabi.tune(STEPS, out=tmp_path, **TUNING).recommend() == expected.recommend()
    assert len(measured) == 1 + len(tuning["link_trials"]) + len(tuning["trials"][1:])
