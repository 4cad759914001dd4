"""The front door, through real processes."""

import io
import json
import shutil
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi import GrabiError
from grabi.config.jobs import Train
from grabi.config.keys import job_of
from grabi.native.limits import available_cores
from support import command, ratings, scores

ROOT = Path(__file__).parents[2]
EDGES = ratings()


@pytest.fixture
def log(tmp_path):
    """Under a name that Hydra cannot parse unaided."""
    path = tmp_path / "date=2024" / "données (a,b)#1.csv"
    path.parent.mkdir()
    EDGES.to_pandas().to_csv(path, index=False)
    return path


def test_train_needs_no_keys(tmp_path):
    assert command("train", cwd=tmp_path, fresh=True).returncode == 0
    (out,) = (tmp_path / "outputs").iterdir()
    summary = json.loads((out / "summary.json").read_text())
    assert summary["metrics"]["rmse"] < 0.8
    assert {"read", "partition", "train", "evaluate", "save", "total"} <= summary["seconds"].keys()
    assert (len(summary["peak_rss_bytes"]), summary["resumed_from_epoch"]) == (1, 0)


@pytest.mark.slow
def test_local_ranks_torchrun_and_the_library_agree(tmp_path, log):
    keys = f"data.path={log}", "algo.dim=5", "data.holdout=0", "partition=3d", "layers=1"
    local = command("train", *keys, "ranks=2", f"out={tmp_path}/local")
    launched = command("train", *keys, f"out={tmp_path}/launched", torchrun=2, fresh=True)
    assert (local.returncode, launched.returncode) == (0, 0), local.stderr + launched.stderr
    expected = scores(grabi.fit(EDGES, grabi.ALS(dim=5), ranks=2, partition="3d", layers=1))
    for out in ("local", "launched"):
        assert (scores(grabi.load(tmp_path / out)) == expected).all()


@pytest.mark.slow
def test_partition_train_evaluate_predict(tmp_path, log):
    shards, out = tmp_path / "shards", tmp_path / "model"
    command(
        "partition", f"data.path={log}", "ranks=2", "partition=bicut", f"out={shards}", check=True
    )
    command("train", f"data.shards={shards}", "algo.dim=5", f"out={out}", check=True)
    model = grabi.load(out)
    assert model.summary["layout"]["ranks"] == 2

    expected = model.predict(EDGES["user"], EDGES["item"])
    printed = command("predict", f"model={out}", f"data.path={log}", "ranks=2", check=True).stdout
    table = pd.read_csv(io.StringIO(printed))
    assert table.user.tolist() == EDGES["user"].to_pylist()
    np.testing.assert_allclose(table.prediction, expected, atol=1e-6)

    keys = f"data.path={log}", "include_trained=true", f"out={tmp_path}/m.json"
    command("evaluate", f"model={out}", *keys, check=True)
    mae = json.loads((tmp_path / "m.json").read_text())["metrics"]["mae"]
    assert mae == pytest.approx(np.abs(expected - EDGES["rating"].to_numpy()).mean())


MISTAKES = {
    "data.path=absent.csv ranks=2": "No file matches absent.csv",
    "data.path=bad.csv ranks=2": "bad.csv, line 3: the value 'five'",
    "algo.dimm=3": "Did you mean 'algo.dim'?",
    "layers=3 ranks=4": "layers=3 does not divide ranks=4",
    "algo=alss": "Did you mean 'als'?",
    "algo.dim=many": "algo.dim",
    "partition=bicut partition.alpha=3": "cannot act with partition=bicut",
    "model=somewhere": "model cannot act in `grabi train`",
    "ratings.csv": "as key=value",
    "algo.dim=3,4": "add --multirun",
}


@pytest.mark.parametrize(
    ("keys", "launched"),
    [(keys, False) for keys in MISTAKES] + [(keys, True) for keys in [*MISTAKES][1:3]],
)
@pytest.mark.slow
def test_a_mistake_gives_one_message_and_no_model(tmp_path, keys, launched):
    (tmp_path / "bad.csv").write_text("user,item,rating\n1,1,4\n1,2,five\n2,1,3\n")
    result = command("train", *keys.split(), "out=model", cwd=tmp_path, torchrun=2 * launched)
    assert result.returncode != 0
    assert result.stderr.count(MISTAKES[keys]) == 1, result.stderr
    ours = result.stderr.partition("failed (exitcode")[0]  # torchrun adds a report of its own
    assert "Traceback" not in ours and "Error executing job" not in ours
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rank": 2}, "Did you mean 'ranks'"),
        ({"algo.dim": 0}, "algo.dim must be at least 1"),
        ({"algo.dim": 2.5}, "algo.dim must be a whole number"),
        ({"algo.reg": float("nan")}, "must be finite"),
        ({"algo.dim": 2, "layers": 4, "ranks": 4}, "exceeds algo.dim=2"),
        ({"dtype": "float64", "kernels": "numba"}, "needs kernels=torch"),
        ({"user": "custmer"}, "Unknown column"),
        ({"fold_biases": True}, "fold_biases cannot act in fit"),
    ],
)
def test_the_library_checks_its_keys(fit, keys, message):
    with pytest.raises(GrabiError, match=message):
        fit(EDGES, **keys)


def test_a_call_refuses_keys_that_it_would_ignore():
    model = grabi.fit(EDGES, grabi.ALS(dim=5, epochs=1))
    for call in (
        partial(model.evaluate, EDGES),
        partial(model.recommend, history=EDGES),
        partial(grabi.cut, [1], [2], 2),
    ):
        with pytest.raises(GrabiError, match="min_user cannot act"):
            call(min_user=2)


def test_patience_gives_a_split_something_to_hold_out():
    keys = {"test_path": "test.csv", "split": "time"}
    assert job_of(Train, keys | {"patience": 2}).data.validation == 0.1
    with pytest.raises(GrabiError, match="nothing is held out"):
        job_of(Train, keys)


def test_a_failed_sweep_shows_no_password(tmp_path):
    path = f"data.path=file://{tmp_path}/absent.csv?token=hunter2"
    result = command("train", "--multirun", path, "seed=1,2", cwd=tmp_path)
    assert "grabi: " in result.stderr and "hunter2" not in result.stdout + result.stderr


def test_help_and_cfg():
    assert "data.holdout" in command("train", "--help", check=True).stdout
    assert "bias_reg: 4.0" in command("train", "algo=als", "--cfg", "job", check=True).stdout
    heavy = "import sys, grabi.cli; assert not {'torch', 'numba', 'pyarrow'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", heavy], check=True)


def test_the_quick_exit_keeps_the_status_of_a_failure():
    assert command("train", "--no-such-flag", fresh=True).returncode == 2


def test_a_config_dir_adds_a_group_entry(tmp_path):
    (tmp_path / "algo").mkdir()
    (tmp_path / "algo" / "wide.yaml").write_text("defaults: [als]\ndim: 77\n")
    assert (
        "dim: 77" in command("train", "algo=wide", "--config-dir", tmp_path, "--cfg", "job").stdout
    )


def test_a_cpu_quota_bounds_the_cores(tmp_path):
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert available_cores(tmp_path) == available_cores(tmp_path / "none")
    (tmp_path / "cpu.max").write_text("150000 100000\n")
    assert available_cores(tmp_path) == 1


@pytest.mark.slow
def test_the_wheel_holds_every_module_and_config(tmp_path):
    copy = shutil.copytree(
        ROOT,
        tmp_path / "copy",
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "outputs", "build", "*.egg-info"),
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", copy, "-w", tmp_path], check=True
    )
    packed = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    sources = [
        path for folder in ("partition", "trainer", "conf") for path in (ROOT / folder).rglob("*.*")
    ]
    assert {f"grabi/{p.relative_to(ROOT)}" for p in sources if p.suffix != ".pyc"} <= packed
    assert "grabi/cli/config.py" in packed
