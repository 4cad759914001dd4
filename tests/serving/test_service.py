"""A model inside a service: light, shared between threads and forks, and on a budget of threads."""

import multiprocessing
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

import grabi
from grabi.base.once import once
from grabi.kernels.cpu import scorer
from grabi.native import threads
from grabi.storage.folder import Part
from support import ratings

EDGES = ratings(400, 150)
HISTORY = {"user": ["new", "new"], "item": [3, 5], "rating": [5.0, 1.0]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    grabi.fit(EDGES, grabi.ALS(dim=5, reg=0.3)).save(folder / "model")
    EDGES.slice(0, 9).to_pandas().to_csv(folder / "log.csv", index=False)
    return folder


def answers(model):
    tables = (
        model.recommend(7),
        model.recommend(),
        model.similar(3),
        model.recommend(history=HISTORY),
    )
    return [table.to_pylist() for table in tables], model.predict(7, [3, 5]).tolist()


def imported_by(code, cwd):
    program = f"import sys, grabi\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", program], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.splitlines()[-1].split())


def test_the_library_serves_without_torch_or_pandas(folder):
    calls = (
        "predict(1, 2)",
        "recommend([1])",
        "recommend()",
        "similar(2)",
        f"recommend(history={HISTORY})",
    )
    code = "model = grabi.load('model')\n" + "\n".join(f"model.{call}" for call in calls)
    assert {"torch", "pandas", "numba"} & imported_by(code, folder) == {"numba"}


def test_the_commands_serve_without_torch(folder):
    jobs = "predict data.path=log.csv", "recommend", "recommend history=log.csv", "similar"
    code = f"""
from grabi.cli.config import run_jobs
for verb, *keys in map(str.split, {jobs}):
    run_jobs(verb, ["model=model", *keys])
"""
    assert {"torch", "numba"} & imported_by(code, folder) == {"numba"}


def test_checking_keys_imports_nothing_heavy(folder):
    code = """
import contextlib
from grabi.cli.config import run_jobs
run_jobs("train", ["partition=refine", "--cfg", "job"])
with contextlib.suppress(grabi.GrabiError):
    run_jobs("train", ["algo.dimm=3"])
"""
    assert {"torch", "numba", "pyarrow", "hydra"} & imported_by(code, folder) == {"hydra"}


def test_the_public_model_shows_only_what_is_documented(folder):
    names = {name for name in dir(grabi.load(folder / "model")) if not name.startswith("_")}
    assert names == {
        *("predict", "recommend", "recommend_users", "similar", "similar_users"),
        *("evaluate", "vectors", "save", "algo", "summary"),
        *("explain", "add_items", "add_users", "update", "forget", "uncertainty"),
    }


@pytest.mark.parametrize("ids", [int, "u{}".format, "é{}".format], ids=["int", "text", "accents"])
def test_one_request_gives_the_bits_of_a_batch(ids):
    named = {side: [ids(n) for n in EDGES[side].to_pylist()] for side in ("user", "item")}
    model = grabi.fit(named | {"rating": EDGES["rating"]}, grabi.ALS(dim=5, reg=0.3))
    some = [ids(n) for n in range(12)]  # user 0 has seen every item
    for ask in (model.recommend, model.similar):
        for keys in ({}, {"k": 200}, {"deny": [ids(n) for n in range(3, 9)]}):
            assert pa.concat_tables(ask(one, **keys) for one in some).equals(
                ask(some * 3, **keys).slice(0, len(ask(some, **keys)))
            )


def test_a_visitors_few_rows_give_the_list_of_a_file(folder):
    model, table = grabi.load(folder / "model"), EDGES.slice(0, 9)
    small, read = (model.recommend(history=given) for given in (table, folder / "log.csv"))
    assert small["item"].equals(read["item"])
    np.testing.assert_allclose(small["score"], read["score"], atol=1e-4)
    twice = model.recommend(history=pa.concat_tables([table, table]))
    assert twice["item"].equals(read["item"])


def test_shared_work_is_done_once_and_seen_pairs_only_when_needed(folder, tmp_path, monkeypatch):
    made, parse, tiles = [], Part.parse, scorer.Tiles
    copy = shutil.copytree(folder / "model", tmp_path / "model")
    model = grabi.load(copy)
    shutil.rmtree(copy)
    monkeypatch.setattr(Part, "parse", lambda part: made.append("seen") or parse(part))
    monkeypatch.setattr(scorer, "Tiles", lambda some: made.append("tiles") or tiles(some))
    model.predict(1, 2), model.similar(1), model.similar(2, deny=[5])
    assert made == ["tiles"]
    model.recommend(1), model.recommend([2, 3], deny=[5]), model.recommend(history=HISTORY)
    assert sorted(made) == ["seen", "tiles", "tiles"]


def test_threads_share_a_model(folder):
    expected, model = answers(grabi.load(folder / "model")), grabi.load(folder / "model")
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(answers, [model] * 16)) == [expected] * 16
    assert answers(pickle.loads(pickle.dumps(grabi.load(folder / "model")))) == expected


def test_a_forked_child_answers_while_its_parent_is_at_work(folder):
    model, crowd = grabi.load(folder / "model"), ratings(4000, 150)  # enough for several threads
    expected = model.recommend(history=crowd)
    busy = threading.Thread(target=answers, args=[model])
    busy.start()

    def same_answers():
        answers(model)
        sys.exit(0 if model.recommend(history=crowd).equals(expected) else 1)

    child = multiprocessing.get_context("fork").Process(target=same_answers, daemon=True)
    child.start()
    busy.join()
    child.join(100)
    assert child.exitcode == 0


@pytest.mark.parametrize("limit", [1, 2])
def test_a_model_keeps_to_its_threads(folder, monkeypatch, limit):
    pools, pool = [], threads._pool
    monkeypatch.setattr(threads, "_pool", lambda *key: pools.append(key[0]) or pool(*key))
    answers(grabi.load(folder / "model", threads=limit))
    assert set(pools) == {limit} - {1}
    with pytest.raises(grabi.GrabiError, match="threads must be at least 1"):
        grabi.load(folder / "model", threads=0)


def test_a_value_that_is_being_computed_stalls_no_other():
    started, release = threading.Event(), threading.Event()

    class Lazy:
        def __init__(self, slow):
            self.slow = slow

        @once
        def value(self):
            started.set()
            return release.wait(60) if self.slow else "at once"

    loading = threading.Thread(target=lambda: Lazy(slow=True).value)
    loading.start()
    started.wait()
    assert Lazy(slow=False).value == "at once" and loading.is_alive()
    release.set()
    loading.join()
