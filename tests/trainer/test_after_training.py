"""Nothing that follows the last epoch can cost the model, or mark the caller's process."""

import multiprocessing
import os
import random
import signal
import warnings
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pytest
import threadpoolctl
import torch

import grabi
from grabi import GrabiError
from grabi.base.errors import Stopped
from grabi.comm import ALONE
from grabi.launch.local import LocalRanks
from grabi.native import limits, threads
from grabi.storage.folder import FolderWriter
from grabi.trainer.run import finish
from support import ratings, scores, wait_until

EDGES = ratings()
SMALL = grabi.ALS(dim=5, epochs=2)


@pytest.fixture(scope="module")
def expected():
    return scores(grabi.fit(EDGES, SMALL, holdout=0.1))


def before(patch, owner, method, act):
    original = getattr(owner, method)
    patch.setattr(owner, method, lambda *given: (act(), original(*given))[1])


@pytest.mark.parametrize(
    ("owner", "method", "sign", "status"),
    [
        (FolderWriter, "table", signal.SIGTERM, 3),
        (FolderWriter, "table", signal.SIGINT, 3),
        (FolderWriter, "finish", signal.SIGHUP, 3),
        (finish, "assess", signal.SIGTERM, -signal.SIGTERM),
    ],
)
def test_a_signal_waits_for_the_model(tmp_path, monkeypatch, expected, owner, method, sign, status):
    grabi.fit(EDGES, SMALL, out=tmp_path, seed=1)
    before(monkeypatch, owner, method, lambda: signal.raise_signal(sign))

    def job():
        signal.signal(sign, signal.SIG_DFL)
        try:
            grabi.fit(EDGES, SMALL, holdout=0.1, out=tmp_path, overwrite=True)
        except Stopped:
            os._exit(3)

    (child := multiprocessing.get_context("fork").Process(target=job, daemon=True)).start()
    child.join(100)
    assert child.exitcode == status
    assert (scores(grabi.load(tmp_path)) == expected).all()


def interrupt_the_caller_while_saving(world, caller, out):
    def interrupt():
        held, heard = signal.getsignal(signal.SIGUSR1), []
        signal.signal(signal.SIGUSR1, lambda *how: heard.append(held(*how)))
        world.all_sum(0)
        if world.rank == 0:
            os.kill(caller, signal.SIGINT)
        wait_until(lambda: heard)

    before(pytest.MonkeyPatch(), finish, "write_model", interrupt)
    grabi.fit(EDGES, SMALL, holdout=0.1, out=out)


@pytest.mark.slow
def test_ctrl_c_lets_local_ranks_finish_saving(tmp_path, expected):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), LocalRanks(2, 120, __name__) as ranks:
            ranks.run(interrupt_the_caller_while_saving, os.getpid(), tmp_path)
    finally:
        signal.signal(signal.SIGINT, handler)
    np.testing.assert_allclose(scores(grabi.load(tmp_path)), expected, atol=1e-3)


@pytest.mark.parametrize("error", [GrabiError("no"), MemoryError(), ZeroDivisionError()])
@pytest.mark.parametrize("step", ["grabi.trainer.run.finish.assess", "grabi.report.render"])
def test_a_failed_test_or_report_is_a_warning(tmp_path, monkeypatch, caplog, expected, step, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(step, fail)
    model = grabi.fit(EDGES, SMALL, holdout=0.1, out=tmp_path)
    assert (scores(model) == expected).all() and (scores(grabi.load(tmp_path)) == expected).all()
    assert "is missing, but the model is intact" in caplog.text


@pytest.mark.parametrize("status", ["Name:\tpython\n", None])
def test_a_sandbox_fails_no_job(tmp_path, monkeypatch, expected, status):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    def read_text(path, *others, plain=Path.read_text, **options):
        if path.parts[1] not in ("proc", "sys"):
            return plain(path, *others, **options)
        return status or refuse()

    limits._paths.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text)
        patch.setattr(Path, "readlink", refuse)
        for call in ("sched_setscheduler", "sched_getaffinity"):
            patch.setattr(os, call, refuse, raising=False)
        with threads.batch_scheduling():
            model = grabi.fit(EDGES, SMALL, holdout=0.1, out=tmp_path)
        assert not ALONE.spans_hosts()
    limits._paths.cache_clear()
    assert model.summary["peak_rss_bytes"][0] > 50e6
    assert (scores(grabi.load(tmp_path)) == expected).all()


def state_of_the_process():
    return {
        "environment": {k: v for k, v in os.environ.items() if k != "PYTEST_CURRENT_TEST"},
        "signals": [signal.getsignal(sign) for sign in sorted(signal.valid_signals())],
        "threads": (torch.get_num_threads(), pa.cpu_count(), threadpoolctl.threadpool_info()),
        "chance": (random.getstate(), np.random.get_state()[1].tolist()),
        "torch": (torch.get_rng_state().tolist(), torch.is_grad_enabled()),
        "files": {file.path for file in psutil.Process().open_files()},
        "children": {child.pid for child in psutil.Process().children()},
        "warnings": [*warnings.filters],
        "folder": Path.cwd(),
    }


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_call_leaves_the_process_as_it_found_it(tmp_path, ranks):
    grabi.fit(EDGES, SMALL, out=tmp_path / "imports")
    found = state_of_the_process()
    grabi.fit(EDGES, SMALL, out=tmp_path / "model", threads=3, ranks=ranks).recommend()
    with pytest.raises(GrabiError, match="No file matches"):
        grabi.fit("absent.csv", SMALL, out=tmp_path / "failed", threads=3)
    assert state_of_the_process() == found
