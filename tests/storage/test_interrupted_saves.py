"""A save fails or dies at each file operation in turn, and a whole model is left."""

import contextlib
import errno
import itertools
import math
import os
import random
import shutil
import signal

import pytest

import grabi
from grabi import GrabiError
from grabi.storage import claim
from grabi.storage.files import Location
from support import ratings, scores, strays

pytestmark = pytest.mark.slow
CHANGES = ("open", "fsync", "replace", "unlink", "mkdir", "rmdir", "listdir")


@pytest.fixture(scope="module")
def models():
    """An old and a new one. Rendering their reports would take most of the time."""
    both = [grabi.fit(ratings(8, 6), grabi.ALS(dim=5, epochs=1), seed=seed) for seed in (0, 1)]
    for model in both:
        del model.summary["layout"]
    assert (scores(both[0]) != scores(both[1])).any()
    return both


def survivor(out, models):
    """Which model the folder holds, if any. A later job must be able to take the folder."""
    found = None
    if (Location.of(out) / "manifest.json").exists():
        model = grabi.load(out, threads=1)
        assert model._trained.seen.graph.total_edges == len(ratings(8, 6))
        (found,) = (n for n, one in enumerate(models) if (scores(one) == scores(model)).all())
    models[0].save(out, overwrite=found is not None)
    assert not strays(out)
    return found


@contextlib.contextmanager
def at_operation(number, fault):
    """Gives a list that is empty if there were fewer operations."""
    count, struck = itertools.count(), []

    def counted(name, call):
        def operation(*arguments, **options):
            if next(count) == number:
                struck.append(name)
                fault()
            return call(*arguments, **options)

        return operation

    with pytest.MonkeyPatch.context() as patch:
        for name in CHANGES:
            patch.setattr(os, name, counted(name, getattr(os, name)))
        yield struck


def raising(error):
    def fault():
        raise error

    return fault


def failed_save(model, out, number):
    """Returns whether the fault struck, and whether the save claimed success."""
    with at_operation(number, raising(OSError(errno.EIO, "I/O"))) as struck:
        try:
            model.save(out, overwrite=True)
        except GrabiError as error:
            assert "Input/output error" in str(error)
            return struck, False
    return struck, True


def interrupted_save(model, out, number):
    with (
        at_operation(number, raising(KeyboardInterrupt)) as struck,
        contextlib.suppress(KeyboardInterrupt),
    ):
        model.save(out, overwrite=True)
    return struck, not struck


def killed_save(model, out, number):
    if not (child := os.fork()):
        try:
            with at_operation(number, lambda: signal.raise_signal(signal.SIGKILL)):
                model.save(out, overwrite=True)
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return bool(status), not status


@pytest.mark.parametrize("overwriting", [False, True])
@pytest.mark.parametrize("save", [failed_save, interrupted_save, killed_save])
def test_on_a_disk(tmp_path, monkeypatch, models, save, overwriting):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # it matters only to a power cut
    models[0].save(tmp_path / "old")
    outcomes = set()
    for number in itertools.count():
        out = tmp_path / str(number)
        if overwriting:
            shutil.copytree(tmp_path / "old", out)
        struck, succeeded = save(models[1], out, number)
        found = survivor(out, models)
        assert found == 1 or not succeeded
        outcomes.add(found)
        if not struck:
            break
    assert outcomes == {0 if overwriting else None, 1}


class Writes:
    """Counts a job's operations on a bucket, and denies one, or all from that one on."""

    def __init__(self, denied=math.inf, dies=False):
        self.denied, self.dies, self.keys = denied, dies, []

    def __call__(self, request):
        writing = request.method in ("PUT", "POST", "DELETE")
        if writing and self.keys[-1:] != [request.path]:  # an upload is several requests
            self.keys.append(request.path)
        number = len(self.keys) - 1
        return number >= self.denied if self.dies else writing and number == self.denied


@pytest.mark.parametrize("overwriting", [False, True])
def test_in_s3(bucket, monkeypatch, models, overwriting):
    """To a store, a job has died once none of its requests arrive.

    moto is slow, so this takes a seeded few of the operations unless GRABI_EVERY_FAULT is set.
    """
    monkeypatch.setattr(claim, "BEAT_SECONDS", 1000)  # a beat would shift the operations' numbers
    monkeypatch.setattr(claim, "DEAD_BEATS", 0)
    out = bucket.uri("out")
    if overwriting:
        models[0].save(out)
    start = {key: bucket.objects[key] for key in bucket.objects}
    monkeypatch.setattr("moto.s3.models.FakeKey.dispose", lambda *_, **__: None)

    def attempt(writes):
        bucket.objects.clear()
        for key, content in start.items():
            bucket.objects[key] = content
        with monkeypatch.context() as patch, contextlib.suppress(GrabiError):
            patch.setattr(bucket, "denies", writes)
            models[1].save(out, overwrite=True)

    attempt(whole := Writes())
    switch = whole.keys.index("/bucket/out/manifest.json")
    faults = [*itertools.product(range(len(whole.keys)), (False, True))]
    if "GRABI_EVERY_FAULT" not in os.environ:
        faults = [(switch + overwriting, True), random.Random(overwriting).choice(faults)]
    for number, dies in faults:
        attempt(Writes(number, dies))
        assert survivor(out, models) == (1 if number > switch else 0 if overwriting else None)
