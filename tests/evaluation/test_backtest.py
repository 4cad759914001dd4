"""Backtests, their intervals, and lists from other tools."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi.cli.config import run_jobs
from grabi.evaluation.intervals import Tally
from grabi.trainer.backtest import candidates
from grabi.trainer.run import sources
from support import colours, rated_colours

DAY = 86_400
LOG = colours().assign(time=10**9 + DAY * np.random.default_rng(0).integers(0, 60, 720))
SMALL = {"dim": 5, "epochs": 3}
WINDOWS = {"windows": 2, "window": "10d", "k": 5}


def figure(table, candidate, window="all", segment="all", metric="recall@5"):
    rows = table.to_pandas().set_index(["candidate", "window", "segment", "metric"])
    return rows.loc[candidate, window, segment, metric]


def test_the_interval_of_two_equal_candidates_holds_0_in_19_of_20_trials():
    covered = 0
    for seed in range(400):
        random = np.random.default_rng(seed)
        ease, tallies = random.beta(1, 4, 300), []
        for _ in "ab":  # a candidate suits some users better, in each of their three windows
            own = (ease * random.uniform(0.5, 1.5, 300)).clip(0, 1).repeat(3)
            tallies.append(Tally.of(np.arange(300).repeat(3), random.binomial(4, own)[:, None] / 4))
        (difference,) = tallies[0].less(tallies[1]).estimates()
        covered += difference.low <= 0 <= difference.high
    assert 0.93 <= covered / 400 <= 0.97


def test_a_window_is_scored_as_a_split_at_its_start_and_the_log_is_read_once(monkeypatch):
    reads, read = [], sources.read_log
    monkeypatch.setattr(sources, "read_log", lambda *given: reads.append(1) or read(*given))
    both = {"plain": SMALL, "aged": SMALL | {"half_life": "5d", "links": True}}
    result = grabi.backtest(LOG, both, **WINDOWS)
    assert len(reads) == 1
    *windows, _ = result.table["window"].unique().to_pylist()
    summary = grabi.fit(LOG, split_at=LOG.time.max() - 10 * DAY, k=5, **both["aged"]).summary
    expected = {
        "aged": summary["metrics"],
        "popularity": summary["baseline"],
        **summary["baselines"],
    }
    for name, metrics in expected.items():
        for metric in ("recall@5", "ndcg@5"):
            found = figure(result.table, name, windows[1], metric=metric)
            assert (
                found.low <= found.value == pytest.approx(metrics[metric])
                and found.value <= found.high
            )
    lead = figure(result.table, "popularity").value - figure(result.table, "plain").value
    assert figure(result.differences, "popularity").value == pytest.approx(lead)
    assert figure(result.differences, "popularity").high < 0
    assert "plain" not in result.differences["candidate"].to_pylist()


def test_no_row_of_a_window_or_after_it_reaches_a_candidate_or_a_baseline():
    """Each window has an item of its own, which every user picks in it and nobody before."""
    fresh = pd.DataFrame({"user": [*range(60)] * 2, "item": np.repeat([100, 101], 60)})
    fresh["time"] = LOG.time.max() + DAY * np.repeat([10, 20], 60)
    pasts = []

    def spy(past, users, k):
        pasts.append(past.to_pandas())
        return {"user": users, "item": [100] * len(users), "rank": [1] * len(users)}

    tools = {"ours": SMALL | {"links": True}, "spy": spy}
    table = grabi.backtest(pd.concat([LOG, fresh]), tools, 2, "10d", k=60).table.to_pandas()
    assert [len(past) for past in pasts] == [720, 780] and pasts[0].time.max() == LOG.time.max()
    recalls = table.query("metric == 'recall@60' and segment == 'all' and window != 'all'")
    assert recalls.groupby("candidate").value.agg(list).to_dict() == {
        "spy": [1, 0],
        **{name: [0, 0] for name in ("ours", "popularity", "recent", "co-occurrence")},
    }


def test_segments_go_by_the_past():
    past = [(user, item, 0) for user, count in enumerate([1, 1, 3, 3]) for item in range(count)]
    later = [(0, 5, 9), (1, 1, 9), (2, 5, 9), (3, 6, 9), (4, 0, 9)]
    log = pd.DataFrame(past + later, columns=["user", "item", "time"])

    def guess(past, users, k):
        return {"user": [0, 2, 3, 4], "item": [5, 5, 6, 9], "rank": [1] * 4}

    table = grabi.backtest(log, {"guess": guess}, 1, "5s", k=5).table
    expected = {"all": 0.6, "new users": 0, "light users": 0.5, "heavy users": 1}
    for segment, recall in (expected | {"popular items": 0, "rare items": 0.75}).items():
        assert figure(table, "guess", segment=segment).value == pytest.approx(recall)


def test_a_log_without_times_gets_folds_and_the_page_keeps_names_as_text(tmp_path):
    result = grabi.backtest(colours(), {"<b>mine": SMALL}, windows=3, k=5)
    assert {*result.table["window"].to_pylist()} == {"fold 1", "fold 2", "fold 3", "all"}
    result.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;mine" in page and "<b>" not in page and page.count("<circle") == 3 * 3
    (tmp_path / "notes.html").write_text("mine")
    with pytest.raises(grabi.GrabiError, match="not the page of a backtest"):
        result.save(tmp_path / "notes.html")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"window": "30d"}, "leaves no rows before 2 windows"),
        ({"candidates": {"a": {"split_at": 5}}}, "cannot act in the candidate 'a'"),
        ({"candidates": {"a": {"init": "model"}}}, "init cannot act"),
        ({"candidates": {"popularity": {}}}, "always takes part"),
        ({"candidates": {"a": lambda *_: {"x": [1]}}}, "must have the columns"),
        ({"data": colours()}, "window needs a log with times"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(grabi.GrabiError, match=message):
        grabi.backtest(**{"data": LOG, "candidates": {"a": SMALL}, **WINDOWS} | keys)


def test_the_command_resumes_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log.csv", index=False)
    Path("c.yaml").write_text("a: {algo.dim: 5}\nb: {algo: softmax, dim: 5, epochs: 1}\n")
    trainings, train = [], candidates.train

    def killed_once(*given):
        trainings.append(1)
        if len(trainings) == 4:
            raise KeyboardInterrupt
        return train(*given)

    expected = grabi.backtest(LOG, Path("c.yaml"), **WINDOWS)
    monkeypatch.setattr(candidates, "train", killed_once)
    keys = ["data.path=log.csv", "candidates=c.yaml", "windows=2", "window=10d", "k=5", "out=b"]
    with pytest.raises(KeyboardInterrupt):
        run_jobs("backtest", keys)
    run_jobs("backtest", keys)
    assert len(trainings) == 5 and sorted(p.name for p in Path("b").iterdir()) == [
        "backtest.json",
        "report.html",
    ]
    assert json.loads(Path("b/backtest.json").read_text())["table"] == expected.table.to_pylist()
    with pytest.raises(grabi.GrabiError, match="overwrite=true"):
        run_jobs("backtest", keys)


def test_another_tools_lists_are_scored_as_a_models(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    log = rated_colours()
    test, model = log[::5], grabi.fit(log.drop(log.index[::5]), **SMALL)
    lists, expected = model.recommend(k=8).to_pandas(), model.evaluate(test, k=5)["metrics"]
    shuffled = pd.concat([lists, lists[:9]]).sample(frac=1, random_state=0)
    for given in (shuffled, shuffled.drop(columns="rank"), lists[["user", "item"]]):
        found = grabi.evaluate(given, test, k=5)["metrics"]
        for name in ("recall@5", "precision@5", "ndcg@5", "map@5"):
            assert found[name] == pytest.approx(expected[name])

    lists[lists.user < 30].to_csv("lists.csv", index=False, sep=";")
    test.to_csv("test.csv", index=False)
    run_jobs("evaluate", ["lists=lists.csv", "data.path=test.csv", "k=5", "out=m.json"])
    half = grabi.evaluate("lists.csv", test, k=5)
    assert (
        json.loads(Path("m.json").read_text()) == half and "30 of the 60 test users" in caplog.text
    )
    assert half["metrics"]["recall@5"] == pytest.approx(
        grabi.evaluate(lists, test[test.user < 30], 5)["metrics"]["recall@5"] / 2
    )


def test_the_report_has_the_strongest_baseline_the_dates_and_the_recipe(tmp_path):
    summary = grabi.fit(
        LOG, split="time", half_life="9d", links=True, out=tmp_path, **SMALL
    ).summary
    over, (lead, low, high) = summary["lead"]["over"], summary["lead"]["ndcg@20"]
    assert over == "co-occurrence" and low <= lead <= high
    assert lead == pytest.approx(
        summary["metrics"]["ndcg@20"] - summary["baselines"][over]["ndcg@20"]
    )
    page = (tmp_path / "report.html").read_text()
    for text in (f"{high:+.4f}", "2001-11-07", "data.half_life", "links.weight", "a perfect list"):
        assert text in page


def test_an_empty_window_is_left_out_and_unreadable_times_are_no_reason_for_folds(caplog):
    closed = LOG[(LOG.time <= LOG.time.max() - 20 * DAY) | (LOG.time > LOG.time.max() - 10 * DAY)]
    result = grabi.backtest(closed, {"a": SMALL | {"patience": 1}}, **WINDOWS)
    assert len(result.table["window"].unique()) == 2 and "Left out the window" in caplog.text
    dated = LOG.assign(time=["soon", *pd.to_datetime(LOG.time[1:], unit="s").astype(str)])
    with pytest.raises(grabi.GrabiError, match="times cannot be read"):
        grabi.backtest(dated, {"a": SMALL})


def metrics_on_rank(world):
    return grabi.fit(LOG[1:], test=LOG[:1], **SMALL).summary["metrics"]


def test_ranks_without_a_test_user_get_the_same_metrics(on_ranks):
    assert on_ranks(3, metrics_on_rank) == [pytest.approx(metrics_on_rank(None))] * 3
