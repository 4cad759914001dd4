import gc
import os
import subprocess
from collections import Counter
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import interpreter
from grabi.base.frames import roomy
from grabi.launch.local import LocalRanks

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # S3 tests stay on loopback
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
interpreter.patch_once_per_launch()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


NO_DATA = "GRABI_DATA does not name the folder of public data sets"
SLOW_TEST_COST = 30  # roughly, in quick tests


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would order the files by their number of tests
    gc.set_threshold(50_000)  # importing and compiling make many objects that survive
    roomy(pytest.Function.runtest)


def pytest_collection_modifyitems(items):
    """Mark the slow tests, and put the longest files first so that the workers end together."""
    costs = Counter()
    for item in items:
        settings = item.callspec.params if hasattr(item, "callspec") else {}
        ranks = settings.get("ranks", settings.get("layers", 1) * settings.get("shards", 1))
        many_ranks = isinstance(ranks, int) and ranks > 2
        if "data" in item.fixturenames or many_ranks:
            item.add_marker(pytest.mark.slow)
        costs[item.path] += SLOW_TEST_COST if item.get_closest_marker("slow") else 1
    items.sort(key=lambda item: -costs[item.path])


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk the objects of all modules


def pytest_unconfigure():
    gc.unfreeze()  # or Triton would report leaks at exit


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    if count := sum(NO_DATA in str(report.longrepr) for report in skipped):
        terminalreporter.write_sep("!", f"{count} tests were skipped: {NO_DATA}", yellow=True)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = Path(os.environ.get("GRABI_DATA", "missing"))
    if not folder.is_dir():
        pytest.skip(NO_DATA)
    return folder.resolve()


@pytest.fixture(scope="session")
def on_ranks():
    """Runs `function(world, *arguments)` on real gloo processes, which tests share."""
    started = {}

    def run(ranks, function, *arguments):
        if ranks not in started or not started[ranks].alive:
            started[ranks] = LocalRanks(ranks, timeout=120, preload="preloaded")
        return started[ranks].run(function, *arguments)

    yield run
    for local in started.values():
        local.close()


@pytest.fixture(scope="session")
def fit(on_ranks):
    """`grabi.fit`, without the cost of starting ranks each time."""
    import grabi
    from support import fit_on_rank

    def run(*arguments, ranks=1, **keys):
        if ranks == 1:
            return grabi.fit(*arguments, **keys)
        return on_ranks(ranks, fit_on_rank, arguments, keys)[0]

    return run


@pytest.fixture
def small_disk(tmp_path_factory):
    disk = tmp_path_factory.mktemp("disk")
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=96k", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("needs the right to mount")
    yield disk
    subprocess.run(["umount", disk], check=True)


@pytest.fixture
def bucket():
    from stores import Bucket

    with Bucket() as served:
        yield served
