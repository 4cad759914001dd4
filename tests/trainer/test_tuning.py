"""`grabi tune` and `grabi.tune`."""

import json
import shlex
import sys

import numpy as np
import pytest
import torch

import grabi
from grabi.cli.config import run_jobs
from grabi.data.generators.planted import log_normal
from grabi.trainer.run import sources
from grabi.trainer.tuning import runner, search, trials
from grabi.trainer.tuning.budget import Budget
from grabi.trainer.tuning.search import Search
from support import command, ratings, rms, scores

RATINGS = ratings(200, 60)
EDGES = RATINGS.rename_columns(["user", "item", "count"])
SMALL = {"algo.dim": 5, "algo.epochs": 3}


def tried(model):
    return [(t["options"], t["validation"]) for t in model.summary["tuning"]["trials"]]


def test_it_starts_from_the_defaults_and_trains_the_winner_on_all_edges(monkeypatch):
    calls, read, plan = [], sources.read_log, sources.layouts.make_plan
    monkeypatch.setattr(sources, "read_log", lambda *a: calls.append("read") or read(*a))
    monkeypatch.setattr(sources.layouts, "make_plan", lambda *a: calls.append("cut") or plan(*a))
    model = grabi.tune(EDGES, trials=8, **SMALL)
    tuning = model.summary["tuning"]
    assert calls == ["read", "cut", "cut"] and len(tuning["trials"]) == 8
    assert [options["name"] for options, _ in tried(model)[:2]] == ["softmax", "ials"]
    assert {(options["dim"], options["epochs"]) for options, _ in tried(model)} == {(5, 3)}

    winner = tuning["trials"][tuning["winner"] - 1]
    assert winner["validation"] == max(t["validation"] for t in tuning["trials"] if t["finished"])
    assert winner["options"] == model.summary["algo"]
    assert (scores(model) == scores(grabi.fit(EDGES, model.algo))).all()
    validated = grabi.fit(EDGES, model.algo, validation=0.1, k=20).summary["epochs"][-1]
    assert validated["validation"]["ndcg@20"] == pytest.approx(winner["validation"])


def test_a_seed_repeats_the_search_and_test_edges_steer_nothing():
    keys = {"trials": 7, "metric": "rmse", **SMALL}
    first, second = (grabi.tune(RATINGS, test=ratings(seed=seed), **keys) for seed in (1, 2))
    assert tried(first) == tried(second) != tried(grabi.tune(RATINGS, seed=1, **keys))
    assert first.summary["metrics"] != second.summary["metrics"]
    assert [options["name"] for options, _ in tried(first)[:3]] == ["bayes", "als", "sgd"]


def test_it_validates_by_the_rule_that_splits_off_the_test_edges():
    timed = EDGES.append_column("time", [np.random.default_rng(0).permutation(len(EDGES))])
    model = grabi.tune(timed, trials=1, split="last", links=False, **SMALL)
    plain = grabi.fit(timed, model.algo, split="last", validation=0.1).summary
    assert tried(model)[0][1] == pytest.approx(plain["epochs"][-1]["validation"]["ndcg@20"])


def tune_on_rank(world, keys):
    model = grabi.tune(EDGES, **keys)
    return tried(model), scores(model)


@pytest.mark.parametrize("layout", [{"partition": "grabi", "layers": 1}, {"layers": 3}], ids=str)
def test_ranks_search_as_one_does(on_ranks, layout):
    keys = {"trials": 2, "dtype": "float64", **SMALL}
    (alone, expected), (spread, found) = (
        tune_on_rank(None, keys),
        on_ranks(3, tune_on_rank, keys | layout)[2],
    )
    assert [value for _, value in spread] == pytest.approx([value for _, value in alone])
    assert rms(found - expected) < 1e-6


def test_a_killed_search_resumes(tmp_path, monkeypatch):
    keys, fits, fit = {"trials": 6, "links": False, **SMALL}, [], runner.fit
    expected = tried(grabi.tune(EDGES, **keys))
    killed_after(4, monkeypatch, out=tmp_path, **keys)
    monkeypatch.setattr(runner, "fit", lambda *a, **k: fits.append(1) or fit(*a, **k))
    with pytest.raises(grabi.GrabiError, match="unfinished search, but seed has changed"):
        grabi.tune(EDGES, out=tmp_path, seed=1, **keys)
    assert tried(grabi.tune(EDGES, out=tmp_path, **keys)) == expected
    assert len(fits) == 2 and not (tmp_path / trials.JOURNAL).exists()


def simulated(most_trials, most_seconds):
    """A search whose trials take a second per unit of D·epochs, and are best at a known shape."""
    budget = Budget(most_trials, most_seconds, lambda algo: algo.dim * algo.epochs / 320)

    def attempt(algo, gives_up):
        if not budget.affords(algo, search.best and search.best.algo):
            return None
        worth = 1 - np.log(algo.alpha / 40) ** 2 / 9 - np.log(algo.reg / 10) ** 2 / 9 - 1 / algo.dim
        stopped = gives_up(worth / 2)
        seconds = budget.predict(algo) * (0.4 if stopped else 1)
        clock = seconds + sum(trial.seconds for trial in budget.trials)
        budget.trials.append(
            trials.Trial(algo, worth / 2, None if stopped else worth, seconds, clock)
        )
        return budget.trials[-1]

    search = Search(attempt, budget, set(), 256, False, False, seed=0)
    search.run(lambda: [grabi.IALS()])
    return search.best, budget


def test_the_search_finds_the_shape_grows_the_size_and_leaves_time_for_the_winner():
    best, budget = simulated(np.inf, 90)
    assert 25 < best.algo.alpha < 60 and 6 < best.algo.reg < 16 and best.algo.dim >= 128
    assert any(trial.final is None for trial in budget.trials)
    assert 60 < budget.trials[-1].clock + budget.predict(best.algo) <= 90


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metric": "auc"}, "Unknown tune.metric"),
        ({"metric": "rmse", "algo": "ials"}, "needs a model of ratings"),
        ({"metric": "rmse", "value": "none"}, "needs ratings"),
        ({"validation": 0}, "needs validation edges"),
        ({"patience": 2}, "patience cannot act"),
        ({"keep": "dimm"}, "Did you mean 'dim'"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(grabi.GrabiError, match=message):
        grabi.tune(EDGES, trials=1, **keys)


def test_a_budget_too_small_for_any_trial_still_gives_the_default_model(caplog, monkeypatch):
    monkeypatch.setattr(runner.Runner, "clock", lambda _: 61.0)
    model = grabi.tune(EDGES, minutes=1, **{"algo.dim": 5})
    assert model.algo == grabi.Softmax(dim=5) and "the defaults win" in caplog.text


@pytest.mark.slow
def test_the_printed_command_repeats_the_winner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    log_normal(200, 60, 3000).to_pandas().to_csv("my log.csv", index=False)
    keys = "data.path=my log.csv", "tune.trials=4", "algo.dim=32", "algo.epochs=3", "seed=4"
    done = command("tune", *keys, "out=tuned", cwd=tmp_path, torchrun=2, check=True)
    summary = json.loads((tmp_path / "tuned" / "summary.json").read_text())
    assert summary["tuning"]["command"] in done.stdout and "Trial 4" in done.stderr
    assert {trial["options"]["dim"] for trial in summary["tuning"]["trials"]} == {32}
    assert "of the finished trials" in (tmp_path / "tuned" / "report.html").read_text()

    _, verb, *keys = shlex.split(summary["tuning"]["command"])
    run_jobs(verb, [*keys, "out=again"])
    assert rms(scores(grabi.load("again")) - scores(grabi.load("tuned"))) < 1e-3


def killed_after(count, monkeypatch, **keys):
    fits, fit = [], runner.fit

    def fit_until_killed(*arguments, **options):
        if len(fits) == count:
            raise KeyboardInterrupt
        fits.append(1)
        return fit(*arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "fit", fit_until_killed)
        grabi.tune(EDGES, **keys)


def test_a_smaller_budget_throws_no_finished_trial_away(tmp_path, monkeypatch):
    killed_after(5, monkeypatch, out=tmp_path, trials=9, **SMALL)
    finished = [t["final"] for t in json.loads((tmp_path / trials.JOURNAL).read_text())["trials"]]
    tuning = grabi.tune(EDGES, trials=1, out=tmp_path, **SMALL).summary["tuning"]
    assert len(tuning["trials"]) == 5
    assert tuning["trials"][tuning["winner"] - 1]["validation"] == max(filter(None, finished))


@pytest.mark.parametrize("content", ["", "{}", '{"search": {}, "trials": [{}]}'])
def test_a_damaged_journal_gives_way_to_overwrite(tmp_path, content):
    (tmp_path / trials.JOURNAL).write_text(content)
    with pytest.raises(grabi.GrabiError, match=r"damaged.*overwrite=true"):
        grabi.tune(EDGES, trials=1, out=tmp_path, **SMALL)
    assert len(tried(grabi.tune(EDGES, trials=1, out=tmp_path, overwrite=True, **SMALL))) == 1


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_where_gradients_are_off(mode):
    with mode():
        assert len(tried(grabi.tune(EDGES, algo="ials", trials=6, **SMALL))) == 6


def test_a_point_is_trained_once(monkeypatch):
    monkeypatch.setattr(search, "_rounded", lambda value: value if isinstance(value, str) else 2.0)
    options = [
        str(options) for options, _ in tried(grabi.tune(EDGES, algo="ials", trials=9, **SMALL))
    ]
    assert 1 < len(options) == len({*options})


def test_a_search_that_learns_nothing_says_so(caplog):
    strangers = {"user": np.arange(400) // 2, "item": np.arange(400)}
    grabi.tune(strangers, algo="ials", trials=2, **SMALL)
    assert "Every trial scored 0" in caplog.text


def test_the_commands_for_a_frame_run_once_a_file_is_named(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO", "grabi")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    log = RATINGS.to_pandas().sample(frac=1.5, replace=True, random_state=0)
    log = log.assign(time=10**9 + 1000 * np.arange(len(log)), event="acheté")
    log.to_csv("FILE", index=False)
    keys = {"split": "time", "weights": {"acheté": 2, "a, b": 1}, "algo.dim": 5, "algo.epochs": 1}
    model = grabi.tune(log, trials=4, **keys)
    assert caplog.text.count("Merged") == 1

    for name in ("command", "production_command"):
        _, verb, *keys = shlex.split(model.summary["tuning"][name])
        assert "data.path=FILE" in keys
        run_jobs(verb, [*keys, f"out={name}"])
        again = grabi.load(name)
        assert again.recommend() == model.recommend() and (scores(again) == scores(model)).all()
        assert bool(again.summary["metrics"]) == (name == "command")
