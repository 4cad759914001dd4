"""Checkpoints, and runs that are stopped, killed, stalled or out of disk."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import killed_runs
import pytest

import grabi
from cases import CASES, inexact
from grabi import GrabiError, comm
from grabi.launch.local import LocalRanks
from support import fit_on_rank, ratings, rms, scores, stopped_on_rank, wait_until

pytestmark = pytest.mark.slow
EDGES = ratings(300, 80)
SMALL = grabi.ALS(dim=5, epochs=4)


@pytest.mark.parametrize("case", CASES)
def test_a_stopped_run_resumes_to_the_bit_or_on_another_layout(fit, on_ranks, tmp_path, case):
    algo = inexact(case, epochs=3, **({"tol": 0} if case == "svd" else {}))
    layout = {"layers": 2, "partition": "grabi"}
    whole = fit(EDGES, algo, ranks=4, **layout)
    said = on_ranks(4, stopped_on_rank, 1, EDGES, {"algo": algo, "out": tmp_path / "a", **layout})
    assert all(message.startswith("Stopped after epoch 1.") for message in said)
    shutil.copytree(tmp_path / "a", tmp_path / "b")

    same = fit(EDGES, algo, ranks=4, out=tmp_path / "a", **layout)
    other = fit(EDGES, algo, ranks=3, out=tmp_path / "b")
    assert (scores(same) == scores(whole)).all()
    assert rms(scores(other) - scores(whole)) < 1e-3
    assert [epoch["loss"] for epoch in same.summary["epochs"]] == [
        epoch["loss"] for epoch in whole.summary["epochs"]
    ]
    assert same.summary["resumed_from_epoch"] == 1
    assert not (tmp_path / "a" / "checkpoints").exists()


def test_a_resume_keeps_the_best_epoch_and_the_planners_layout(fit, on_ranks, tmp_path):
    keys = {"algo": grabi.ALS(dim=5, epochs=99, reg=0.01, reg_per_edge=0), "patience": 4}
    slow = {"network.gbit": 0.001, "partition.epochs": 1000}
    whole = fit(EDGES, ranks=3, **keys, **slow)
    on_ranks(
        3, stopped_on_rank, whole.summary["best_epoch"] + 2, EDGES, keys | slow | {"out": tmp_path}
    )
    resumed = fit(EDGES, ranks=3, out=tmp_path, **keys, **{"network.gbit": 1000})
    assert (scores(resumed) == scores(whole)).all()


def test_changed_data_or_options_are_refused_on_resume(tmp_path):
    stopped_on_rank(comm.Group(), 2, EDGES, {"algo": SMALL, "out": tmp_path})
    with pytest.raises(GrabiError, match=r"algo.reg was 10.0, not 3.0"):
        grabi.fit("not even read", replace(SMALL, reg=3), out=tmp_path)
    changed = EDGES.set_column(2, "rating", [[9.0, *EDGES["rating"].to_pylist()[1:]]])
    with pytest.raises(GrabiError, match="the training edges have changed"):
        grabi.fit(changed, SMALL, out=tmp_path)
    assert (
        grabi.fit(changed, SMALL, out=tmp_path, overwrite=True).summary["resumed_from_epoch"] == 0
    )


def test_twenty_runs_killed_at_random_moments_resume(tmp_path, fit):
    program = [sys.executable, killed_runs.__file__, tmp_path, "20"]
    victims = json.loads(
        subprocess.run(
            program,
            check=True,
            stdout=subprocess.PIPE,
            timeout=240,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        ).stdout
    )
    assert any(not (one / "manifest.json").exists() for one in tmp_path.glob("*/checkpoints/*"))

    keys = killed_runs.KEYS | {"checkpoint.epochs": None}
    expected = [scores(fit(killed_runs.EDGES, algo, ranks=2, **keys)) for algo in killed_runs.ALGOS]
    resumed = 0
    for trial, victim in enumerate(victims):
        assert (tmp_path / f"{trial}.message").read_text().startswith(f"Rank {victim} died")
        shutil.copytree(tmp_path / str(trial), tmp_path / f"copy-{trial}")
        job = killed_runs.EDGES, killed_runs.ALGOS[trial % 2]
        same = fit(*job, ranks=2, out=tmp_path / str(trial), **keys)
        other = fit(*job, out=tmp_path / f"copy-{trial}")
        assert (scores(same) == expected[trial % 2]).all()
        assert rms(scores(other) - expected[trial % 2]) < 1e-3
        resumed += same.summary["resumed_from_epoch"] > 0
    assert resumed >= 15


def threads_on_each_group(world, out):
    talking, trade = defaultdict(set), comm.Group._exchange

    def noted(group, *messages):
        talking[group].add(threading.current_thread().name)
        trade(group, *messages)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(comm.Group, "_exchange", noted)
        grabi.fit(EDGES, SMALL, out=out, checkpoint={"epochs": 1})
    return {frozenset(names) for names in talking.values()}


def test_a_checkpoint_never_talks_on_the_groups_of_training(tmp_path, on_ranks):
    for found in on_ranks(3, threads_on_each_group, tmp_path):
        assert found == {frozenset(["MainThread"]), frozenset(["grabi checkpoint"])}


def stall(world):
    time.sleep(600 * (world.rank == 2))
    world.all_sum(0)


def test_a_stalled_rank_is_named():
    with (
        LocalRanks(3, timeout=6) as ranks,
        pytest.raises(GrabiError, match=r"Rank 2 stalled.*timeout=6"),
    ):
        ranks.run(stall)


def disagree(world):
    grabi.fit(EDGES, replace(SMALL, reg=1 + (world.rank == 2)))


def test_ranks_with_different_options_stop_at_once(on_ranks):
    with pytest.raises(GrabiError, match=r"Rank 2: algo.reg=2.0 here, but rank 0 has algo.reg=1.0"):
        on_ranks(3, disagree)


def test_a_full_disk_ends_the_job_and_keeps_the_last_checkpoint(small_disk, on_ranks, fit):
    keys = {"algo": SMALL, "out": small_disk / "out"}
    on_ranks(3, stopped_on_rank, 1, EDGES, keys)
    room = os.statvfs(small_disk)
    (small_disk / "filler").write_bytes(bytes((room.f_bavail - 2) * room.f_frsize))
    for often in (1, None):  # a checkpoint fails, and then the model
        with pytest.raises(GrabiError, match=r"Cannot write .*out/.*No space left"):
            on_ranks(3, fit_on_rank, [EDGES], keys | {"checkpoint.epochs": often})
        assert not (small_disk / "out" / "manifest.json").exists()
    subprocess.run(["mount", "-o", "remount,size=1m", small_disk], check=True)
    assert fit(EDGES, **keys).summary["resumed_from_epoch"] == 1


def descendants(process):
    children = [*map(int, Path(f"/proc/{process}/task/{process}/children").read_text().split())]
    return children + [below for child in children for below in descendants(child)]


def running(process):
    try:
        return "zombie" not in Path(f"/proc/{process}/status").read_text()
    except OSError:
        return False


@pytest.fixture
def launch(tmp_path):
    """Starts a job of two ranks. Returns it, once it has a checkpoint, and the processes below."""
    jobs = []

    def start(torchrun, epochs):
        launcher = "-m torch.distributed.run --standalone --nproc-per-node=2 --max-restarts=1"
        keys = f"ranks=2 algo=als algo.dim=5 algo.epochs={epochs} data.holdout=0 out=out"
        keys += " checkpoint.epochs=20"
        line = [sys.executable, *f"{launcher * torchrun} -m grabi train {keys}".split()]
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        jobs.append(subprocess.Popen(line, cwd=tmp_path, text=True, **streams))
        wait_until(lambda: [*tmp_path.glob("out/checkpoints/*/manifest.json")])
        return jobs[-1], descendants(jobs[-1].pid)

    yield start
    for job in jobs:  # a failed test must not leave one training
        job.kill()


@pytest.mark.parametrize(
    ("torchrun", "victim", "sign", "message"),
    [
        (False, "launcher", signal.SIGTERM, "grabi: Stopped after epoch"),
        (False, "launcher", signal.SIGKILL, ""),
        (False, "rank", signal.SIGKILL, "grabi: Rank 1 died"),
        (True, "launcher", signal.SIGKILL, ""),
    ],
)
def test_no_process_outlives_its_job(launch, torchrun, victim, sign, message):
    job, below = launch(torchrun, epochs=10**6)
    os.kill(job.pid if victim == "launcher" else below[-1], sign)
    said = job.communicate(timeout=60)[1]
    assert job.returncode != 0 and message in said and "Traceback" not in said
    wait_until(lambda: not any(map(running, below)))


def test_torchrun_restarts_unattended(launch, tmp_path):
    job, below = launch(torchrun=True, epochs=200)
    os.kill(below[-1], signal.SIGKILL)
    said = job.communicate(timeout=200)[1]
    assert job.returncode == 0, said
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["resumed_from_epoch"] >= 20 and len(summary["epochs"]) == 200
