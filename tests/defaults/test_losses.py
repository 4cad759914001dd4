"""A verb replaces only what the same verb wrote, and never its input."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import grabi
from grabi import GrabiError
from grabi.cli.config import run_jobs
from grabi.cli.runner import Runner
from grabi.comm import ALONE
from grabi.config.jobs import VERBS
from grabi.config.keys import job_of
from support import ratings, stopped_on_rank, strays, write_shards

EDGES = ratings()
SMALL = grabi.ALS(dim=5, epochs=1)
FIXTURES = Path(__file__).parents[1] / "fixtures"
LOG, MODEL = {"data.path": "log.csv"}, {"model": "model"}
#: Each verb's keys, and the file in `out` that it writes, if it does not write a folder.
JOBS = {
    "train": (LOG | {"algo": SMALL}, ""),
    "tune": (LOG | {"algo": SMALL, "tune.trials": 1}, ""),
    "update": (MODEL | {"data.path": "new.csv"}, ""),
    "forget": (MODEL | {"users": "1"}, ""),
    "backtest": (LOG | {"candidates": {"one": {"algo": SMALL}}, "windows": 1}, ""),
    "partition": (LOG | {"ranks": 2}, ""),
    "compare": (LOG | {"ranks": 2, "partition": "random"}, ""),
    "generate": ({"graph.users": 20, "graph.items": 10, "graph.edges": 50}, ""),
    "export": (MODEL, ""),
    "recommend": (MODEL, "result"),
    "similar": (MODEL, "result"),
    "predict": (MODEL | LOG, "result"),
    "evaluate": (MODEL | {"data.path": "new.csv"}, "result"),
}


def run(verb, out, **keys):
    """Run a verb with overwrite=true. Hydra would take most of the time."""
    keys = JOBS[verb][0] | {"out": str(out), "overwrite": True} | keys
    Runner(verb).run(job_of(VERBS[verb], keys))


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A log, a model, and a folder with each verb's result."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("results"))
        pyarrow.csv.write_csv(EDGES, "log.csv")
        Path("new.csv").write_text("user,item,rating\n1,99,3\n2,98,4\n")
        grabi.fit(EDGES, SMALL, out="model")
        for verb, (_, file) in JOBS.items():
            run(verb, Path(verb, file))
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(results, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(results, tmp_path / "copy"))
    monkeypatch.setattr(sys, "argv", ["grabi"])
    monkeypatch.setattr(os, "fsync", lambda _: None)


def attempt(verb, out, **keys):
    """Run a verb, which may refuse, and check that every file is still as it was."""
    before = contents()
    try:
        run(verb, out, **keys)
        refusal = ""
    except GrabiError as error:
        refusal = str(error)
    assert contents().items() >= before.items(), (verb, out)
    return refusal


def test_every_verb_is_tried():
    assert JOBS.keys() == VERBS.keys() - {"serve"}  # which writes nothing


@pytest.mark.parametrize("verb", JOBS)
def test_nothing_of_another_verb_is_lost(verb):
    models = {"train", "tune", "update", "forget"}
    alike = models if verb in models else {verb}
    for other in sorted(JOBS.keys() - alike):
        files = [path for path in Path(other).iterdir() if path.is_file()]
        for out in files if JOBS[verb][1] else [other, *files[:1]]:
            assert attempt(verb, out) or not JOBS[verb][1]
    for own in sorted(alike):
        run(verb, Path(own, JOBS[verb][1]))


@pytest.mark.parametrize("verb", JOBS)
def test_nothing_of_a_stranger_is_lost(verb):
    names = [path.name for path in Path(verb).iterdir() if path.is_file()]
    for number, name in enumerate([*names, ".new/notes.txt"]):
        (file := Path(f"theirs-{number}", name)).parent.mkdir(parents=True)
        if name.endswith(".parquet"):
            pq.write_table(pq.read_table(Path(verb, name)), file)
        else:
            file.write_text('{"name": "mine"}')
        refusal = attempt(verb, Path(f"theirs-{number}", JOBS[verb][1]))
        assert ("was not written by this verb" in refusal) == (name in names)


def test_a_second_export_leaves_the_users_own_tables():
    run("export", "vectors", format="npy")
    pq.write_table(pa.table({"id": [1], "price": [2.5]}), "vectors/items.parquet")
    mine = Path("vectors/items.parquet").read_bytes()
    assert "items.parquet was not written" in attempt("export", "vectors")
    run("export", "vectors", format="tsv")
    np.save("vectors/items.npy", [1])
    run("export", "vectors", format="tsv")
    left = {path.name for path in contents("vectors")}
    assert left == {"export.json", "users.tsv", "items.tsv", "items.parquet", "items.npy"}
    assert Path("vectors/items.parquet").read_bytes() == mine


def test_shards_leave_an_unfinished_run_and_a_users_report():
    stopped_on_rank(ALONE, 1, EDGES, {"algo": SMALL.replace(epochs=2), "out": "unfinished"})
    assert "unfinished training" in attempt("partition", "unfinished")
    assert "demo data" in attempt("train", "unfinished", **{"data.path": None})
    Path("partition/report.html").write_text("mine")
    run("partition", "partition")
    assert Path("partition/report.html").read_text() == "mine"


@pytest.mark.parametrize("name", ["x.csv.gz", "x.tsv", "x.parquet", "x.feather"])
def test_a_table_replaces_its_own_kind_in_any_format(name):
    Path(name).touch()
    run("recommend", name)
    run("recommend", name, because=1)
    assert "was not written by this verb" in attempt("similar", name)


@pytest.mark.parametrize("version", ["version-1", "version-2"])
def test_results_of_earlier_versions_are_replaced_by_their_own_verb(version):
    shutil.copytree(FIXTURES / version, "old")
    write_shards(ALONE, {"path": "log.csv", "ranks": 2, "out": "old/shards", "overwrite": True})
    grabi.load("model").save("old/model", overwrite=True)
    assert not strays("old/shards") and not strays("old/model")


@pytest.mark.parametrize("verb", ["train", "tune", "partition"])
def test_the_demo_data_replaces_no_real_result(verb):
    for out in (verb, "model"):
        assert "There is no data.path" in attempt(verb, out, **{"data.path": None})


def test_the_demo_data_replaces_its_own_result():
    for seed in (0, 1):
        run("train", "demo", seed=seed, report=False, **{"data.path": None})
    assert grabi.load("demo")._trained.recipe.keys["seed"] == 1


@pytest.mark.parametrize(
    ("verb", "out", "key", "path"),
    [
        ("predict", "log.csv", "data.path", "log.csv"),
        ("predict", "predict/result", "data.path", "predict/result"),
        ("predict", "link", "data.path", "predict/result"),
        ("predict", "predict/result", "data.path", "links"),
        ("predict", "predict/more", "data.path", "predict"),
        ("predict", "predictions.csv", "data.path", "*.csv"),
        *(
            ("recommend", "recommend/result", key, "recommend/result")
            for key in ("history", "titles", "users", "allow", "deny")
        ),
        ("recommend", "model/lists.csv", "model", "model"),
        ("evaluate", "model/summary.json", "model", "model"),
        ("export", "model", "model", "model"),
        *(
            ("train", "model", key, "model/seen")
            for key in ("data.path", "data.test_path", "data.item_features")
        ),
        ("train", "generate/model", "data.path", "generate"),
        ("train", "model/next", "init", "model"),
        ("partition", "partition", "data.path", "partition/shard-*/edges"),
    ],
)
def test_a_job_never_changes_its_input(verb, out, key, path):
    Path("link").symlink_to("predict/result")
    Path("links").mkdir()
    Path("links/pairs").symlink_to("../predict/result")
    assert f"would change {key}={path}" in attempt(verb, out, **{key: path})


def test_python_protects_a_list_of_paths_and_a_model_may_replace_its_start():
    with pytest.raises(GrabiError, match="would change data=model/seen"):
        grabi.fit(["log.csv", "model/seen"], SMALL, out="model", overwrite=True)
    run("train", "model", init="model")
    assert not strays("model")


@pytest.mark.parametrize("changed", ["log.csv", "items.csv"])
def test_a_sweep_keeps_no_model_of_other_data(changed):
    def sweep(*more):
        keys = "data.path=log.csv", "data.item_features=items.csv", "algo.dim=5", "algo.epochs=2"
        run_jobs("train", ["--multirun", *keys, "algo=als", "report=false", "out=sweep", *more])
        return grabi.load("sweep/0").predict(1, 1)

    Path("items.csv").write_text("item,tag\n1,1\n2,1\n3,2\n4,2\n")
    first, status = sweep(), Path(changed).stat()
    Path(changed).write_text(Path(changed).read_text().replace(",1\n", ",2\n", 9))
    os.utime(changed, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(GrabiError, match="may have changed"):
        sweep()
    assert sweep("overwrite=true") != first


def test_a_sweep_leaves_a_strangers_ranking():
    Path("sweep.json").write_text("[1]")
    with pytest.raises(GrabiError, match=r"sweep\.json was not written"):
        run_jobs("train", ["--multirun", "data.path=log.csv", "out=."])
    assert Path("sweep.json").read_text() == "[1]"
