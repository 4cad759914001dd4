"""Mounts and stores as they come: with locks that reach no other host, or with a right missing."""

import contextlib
import errno
import fcntl
import os
import subprocess
from types import SimpleNamespace

import pytest

import grabi
from grabi import GrabiError
from grabi.comm import ALONE
from grabi.launch.destination import result_file_of
from grabi.storage import claim, lease
from grabi.storage.files import Location, OnDisk
from grabi.storage.output import Output
from support import ratings, scores, strays, wait_until

SMALL = grabi.ALS(dim=5, epochs=2)


@pytest.fixture(scope="module")
def model():
    return grabi.fit(ratings(), SMALL, report=False)


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(claim, "DEAD_BEATS", 5000)  # however slow the machine


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture(params=["granted to each host", "EACCES", "ENOSYS"])
def useless_locks(request, monkeypatch):
    number = getattr(errno, request.param, None)
    monkeypatch.setattr(fcntl, "flock", failing(number) if number else lambda *_: None)


@contextlib.contextmanager
def on_another_host(job):
    with contextlib.ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(lease.socket, "gethostname", lambda: "another")
            entered = stack.enter_context(job())
        yield entered


def result_file(path):
    return result_file_of(SimpleNamespace(out=path, overwrite=True, input_paths=dict), ALONE)


def test_a_job_on_a_second_host_is_refused(tmp_path, useless_locks, model):
    with on_another_host(lambda: Output(Location.of(tmp_path), False, ALONE)):
        with pytest.raises(GrabiError, match="Another job is writing to"):
            grabi.fit("not even read", SMALL, out=tmp_path, overwrite=True)
        with pytest.raises(GrabiError, match="Another job is writing to"):
            model.save(tmp_path, overwrite=True)  # the first refusal has not freed the folder
    assert not [*tmp_path.iterdir()]


def test_a_second_host_cannot_spoil_a_result_file(tmp_path, useless_locks):
    out, neighbour = tmp_path / "metrics.json", tmp_path / "other.json"
    with on_another_host(lambda: result_file(out)) as first:
        first.write_json([1])
        with pytest.raises(GrabiError, match="Another job is writing to"), result_file(out):
            pass
        with result_file(neighbour) as second:
            second.write_json([2])
    assert [Location.of(file).read_json() for file in sorted(tmp_path.iterdir())] == [[1], [2]]


def leave_a_lease(folder, host, pid):
    name = f".claim-{host}-{pid}-{'0' * 16}"
    for file in (name, f".{name}.draft"):
        (folder / file).write_bytes(b"still")


@pytest.mark.parametrize("reaped", [False, True])
def test_a_job_that_died_on_this_host_is_not_waited_for(tmp_path, monkeypatch, model, reaped):
    with subprocess.Popen(["true"]) as dead:
        if reaped:
            dead.wait()
        else:
            wait_until(lambda: lease._holder_has_ended(f"-{lease._this_host()}-{dead.pid}-{0:016}"))
        leave_a_lease(tmp_path, lease._this_host(), dead.pid)
        monkeypatch.setattr(lease.time, "sleep", lambda _: pytest.fail("It waited."))
        model.save(tmp_path)
    assert not strays(tmp_path)


def test_a_job_that_died_on_another_host_is_waited_for(tmp_path, monkeypatch, model, caplog):
    monkeypatch.setattr(claim, "DEAD_BEATS", 2)
    leave_a_lease(tmp_path, "f" * 16, os.getpid())
    with caplog.at_level("INFO", lease.logger.name):
        model.save(tmp_path)
    assert "to see if it is alive" in caplog.text and not strays(tmp_path)


def test_a_suspended_job_does_not_replace_the_model_of_its_successor(tmp_path, monkeypatch, model):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(claim, "BEAT_SECONDS", 1000)
    monkeypatch.setattr(claim, "DEAD_BEATS", 0)
    with on_another_host(lambda: Output(Location.of(tmp_path), False, ALONE)) as suspended:
        model.save(tmp_path)
        with pytest.raises(GrabiError, match="already holds a finished"), suspended.publishing():
            pass
    assert (scores(grabi.load(tmp_path)) == scores(model)).all() and not strays(tmp_path)


def test_a_job_whose_claim_was_deleted_still_saves(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 1000)
    with Output(Location.of(tmp_path), False, ALONE) as output:
        for file in tmp_path.iterdir():
            file.unlink()
        with output.staging() as stage:
            (stage / "result").write(b"")
    assert [file.name for file in tmp_path.iterdir()] == ["result"]


@pytest.mark.parametrize("onto_new_names", [False, True])
def test_a_mount_that_cannot_rename_is_refused_before_any_work(
    tmp_path, monkeypatch, onto_new_names
):
    def rename(source, target):
        if os.path.lexists(target) or not onto_new_names:
            failing(errno.ENOSYS)()
        os.rename(source, target)  # noqa: PTH104

    monkeypatch.setattr(os, "replace", rename)
    with pytest.raises(GrabiError, match=r"Cannot write \S+/model: .* by renaming"):
        grabi.fit("not even read", SMALL, out=tmp_path / "model")
    with pytest.raises(GrabiError, match=r"Cannot write \S+/lists.csv: .* by renaming"):
        result_file(tmp_path / "lists.csv").__enter__()
    assert not [*tmp_path.iterdir()]


def test_a_store_that_refuses_reads_is_an_error(bucket):
    out = bucket.uri("out")
    bucket.denies = lambda request: request.method == "GET" and ".claim" in request.path
    with pytest.raises(GrabiError, match=r"Cannot read s3://\S*bucket/out\b.*ACCESS_DENIED"):
        grabi.fit("not even read", SMALL, out=out)
    assert not Location.of(out).listing()


def test_a_lease_that_cannot_be_read_is_not_taken_for_gone(tmp_path, monkeypatch):
    leave_a_lease(tmp_path, "f" * 16, 1)
    monkeypatch.setattr(OnDisk, "open", failing(errno.EACCES))
    with pytest.raises(GrabiError, match=r"Cannot read .*\.claim-f.*Permission denied"):
        grabi.fit("not even read", SMALL, out=tmp_path)


def test_a_mount_that_does_not_list_new_files_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(OnDisk, "children", lambda _: [])
    with pytest.raises(GrabiError, match="missing from the folder's list"):
        grabi.fit("not even read", SMALL, out=tmp_path)
