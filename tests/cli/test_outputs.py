"""What the commands write: recommendations, exports, reports and sweeps."""

import csv
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import grabi
from grabi.base.errors import Stopped
from grabi.cli.config import run_jobs
from grabi.cli.display import Display
from grabi.data.generators.planted import demo
from support import command, ratings, scores

EDGES = ratings()
ODD = ["<script>alert(1)</script>", "=1+1", 'a,"b"', "[bold]007", "\x1b[31mred", "-5"]


@pytest.fixture(autouse=True)
def own_arguments(monkeypatch):
    """`run_jobs` hands its keys to Hydra there."""
    monkeypatch.setattr(sys, "argv", ["grabi"])


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """A model whose ids are markup, formulas and escape codes, and a file of titles."""
    folder = tmp_path_factory.mktemp("odd")
    (folder / "titles.dat").write_text(f"{ODD[0]}::<b>Bold</b>::x\n=1+1::@SUM(A1)::x\n")
    edges = pa.table({"user": ODD, "item": ODD[::-1]})
    grabi.fit(edges, grabi.IALS(dim=5), out=folder / "model", titles=folder / "titles.dat")
    return folder


@pytest.mark.slow
def test_csv_returns_ids_as_given_or_safe_for_spreadsheets(odd):
    def rows(*keys):
        command(
            "recommend", "model=model", "out=recs.csv", "overwrite=true", *keys, cwd=odd, check=True
        )
        with (odd / "recs.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    plain, safe = rows("ranks=2", "spreadsheet_safe=false"), rows("titles=titles.dat", "users==1+1")
    assert list(plain[0]) == ["user", "item", "rank", "score"]
    assert {row["user"] for row in plain} == {row["item"] for row in plain} == set(ODD)
    assert {row["user"] for row in safe} == {"'=1+1"}
    assert {"'=1+1": "'@SUM(A1)", "-5": "", ODD[0]: "<b>Bold</b>"}.items() <= {
        r["item"]: r["title"] for r in safe
    }.items()


def test_ids_stay_text_in_the_report_and_on_a_terminal(odd):
    page = (odd / "model" / "report.html").read_text()
    assert "&lt;b&gt;Bold" in page
    assert not any(markup in page for markup in ("<script", "<b>", "http"))

    screen, terminal = pty.openpty()
    line = [sys.executable, "-m", "grabi", "similar", "model=model", "k=1"]
    subprocess.run(line, cwd=odd, stdout=terminal, check=True)
    shown = os.read(screen, 1 << 16).decode()
    assert "\\x1b[31mred" in shown and "\x1b" not in shown and "[bold]007" in shown


def test_the_report_shows_baselines_curves_and_ranks(fit, tmp_path):
    model = fit(EDGES, grabi.ALS(dim=5), holdout=0.1, validation=0.1, ranks=3, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    for text in (
        f"{model.summary['baseline']['rmse']:.4f}",
        "Validation rmse",
        "rank 2",
        "L × P = 1 × 3",
    ):
        assert text in page
    user = model._trained.users.table()["id"][0].as_py()
    assert f"{model.recommend(user)['score'][0].as_py():.3f}" in page


@pytest.mark.parametrize("fold", [False, True])
def test_exported_vectors_give_the_models_scores(tmp_path, fold):
    model = grabi.fit(EDGES, grabi.ALS(dim=5), out=tmp_path / "model")
    command("export", "model=model", "out=vectors", f"fold_biases={fold}", cwd=tmp_path, check=True)
    out = tmp_path / "vectors"
    found = np.load(out / "users.npy") @ np.load(out / "items.npy").T
    if not fold:
        found += np.load(out / "users_bias.npy")[:, None] + np.load(out / "items_bias.npy")
    np.testing.assert_allclose(
        found + json.loads((out / "export.json").read_text())["mean"], scores(model), atol=1e-5
    )
    assert np.load(out / "items_id.npy").tolist() == list(range(25))
    assert (
        np.stack(pd.read_parquet(out / "items.parquet").vector) == np.load(out / "items.npy")
    ).all()
    np.testing.assert_allclose(
        pd.read_csv(out / "items.tsv", sep="\t").filter(like="v"),
        np.load(out / "items.npy"),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    "launch", [{"keys": ["ranks=2"]}, {"keys": [], "torchrun": 2}], ids=["local", "torchrun"]
)
@pytest.mark.slow
def test_a_sweep_reads_and_cuts_once_and_ranks_by_validation(tmp_path, launch):
    keys = "--multirun", "algo.reg=1000,1,30", "algo.epochs=4", "out=sweep", *launch["keys"]
    result = command("train", *keys, cwd=tmp_path, torchrun=launch.get("torchrun"), check=True)
    trials = json.loads((tmp_path / "sweep" / "sweep.json").read_text())
    assert [trial["out"] for trial in trials] == ["sweep/1", "sweep/2", "sweep/0"]
    assert result.stdout.index("algo.reg=1 ") < result.stdout.index("algo.reg=1000")
    assert (result.stderr.count("Read the data"), result.stderr.count("Chose")) == (1, 1)
    assert os.listdir(tmp_path) == ["sweep"]  # noqa: PTH208
    alone = grabi.fit(demo(), grabi.ALS(reg=30, epochs=4), holdout=0.1, validation=0.1)
    assert trials[1]["validation"] == pytest.approx(
        alone.summary["epochs"][-1]["validation"], abs=1e-4
    )


def test_each_job_of_a_sweep_is_checked_against_stored_shards(tmp_path):
    run_jobs("partition", ["ranks=1", f"out={tmp_path}/shards"])
    keys = f"data.shards={tmp_path}/shards", "algo=als,nmf", "algo.epochs=1", "whole=50"
    with pytest.raises(grabi.GrabiError, match="only for als and ials"):
        run_jobs("train", ["--multirun", *keys, f"out={tmp_path}/sweep"])
    assert [path.parent.name for path in tmp_path.glob("sweep/*/manifest.json")] == ["0"]


def test_sigterm_ends_a_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(Display, "epoch", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(Stopped):
        run_jobs("train", ["--multirun", "seed=1,2", f"out={tmp_path}"])
    assert [path.name for path in tmp_path.iterdir()] == ["0"]


def test_overwriting_leaves_nothing_of_the_earlier_result(tmp_path):
    model, vectors = tmp_path / "model", tmp_path / "vectors"
    grabi.fit(EDGES, grabi.ALS(dim=5), out=model)
    grabi.fit(EDGES, grabi.ALS(dim=5), out=model, overwrite=True, report=False)
    assert not (model / "report.html").exists()

    keys = [f"model={model}", f"out={vectors}", "overwrite=true"]
    run_jobs("export", keys)
    (vectors / "users.txt").write_text("mine")
    run_jobs("export", [*keys, "format=tsv"])
    left = {path.name for path in vectors.iterdir()}
    assert left == {"export.json", "items.tsv", "users.tsv", "users.txt"}


def test_results_go_through_a_link_and_never_replace_a_pipe(odd, tmp_path):
    link, pipe = tmp_path / "link.csv", tmp_path / "pipe.csv"
    link.symlink_to("real.csv")
    os.mkfifo(pipe)
    keys = [f"model={odd}/model", "overwrite=true"]
    run_jobs("similar", [*keys, f"out={link}"])
    assert link.is_symlink() and (tmp_path / "real.csv").read_text().startswith("item,similar")
    with pytest.raises(grabi.GrabiError, match="is a pipe or a device"):
        run_jobs("similar", [*keys, f"out={pipe}"])
    assert pipe.is_fifo()


def test_a_full_standard_output_is_a_clear_error(odd):
    line = [sys.executable, "-m", "grabi", "similar", "model=model"]
    with Path("/dev/full").open("w") as full:
        said = subprocess.run(line, cwd=odd, stdout=full, stderr=subprocess.PIPE, text=True).stderr
    assert said == "grabi: Cannot write standard output: No space left on device\n"


@pytest.mark.slow
def test_training_outlasts_the_reader_of_its_log(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "grabi", "train", "algo.epochs=2", f"out={tmp_path}"]
    subprocess.run(line, stdout=writer, stderr=writer, check=True)
    os.close(writer)
    assert len(grabi.load(tmp_path).summary["epochs"]) == 2
