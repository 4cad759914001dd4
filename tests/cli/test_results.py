"""Result files are whole and are what their names say, and a sweep keeps all its jobs."""

import io
import json
import lzma
import signal
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import grabi
from grabi import GrabiError
from grabi.base.errors import Stopped
from grabi.cli.config import run_jobs
from grabi.cli.display import Display
from grabi.comm import ALONE
from grabi.data.results import ResultFile
from grabi.serving import ranks
from grabi.storage.files import Location
from support import command, ratings

EDGES = ratings()
SMALL = grabi.ALS(dim=5, epochs=1)
SWEEP = "--multirun", "data.path=log.csv", "algo.dim=5", "algo.epochs=2", "out=sweep"


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["grabi"])
    monkeypatch.chdir(tmp_path)
    pyarrow.csv.write_csv(EDGES, "log.csv")
    return grabi.fit(EDGES, SMALL, out="model", report=False)


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_a_failed_query_keeps_the_old_file(request, monkeypatch, place):
    out = request.getfixturevalue("bucket").uri("old.csv") if place == "s3" else "old.csv"
    Location.of(out).write(b"good")
    append = ResultFile._append

    def fail_after_some_rows(file, table):
        append(file, table)
        raise GrabiError("Trouble.")

    monkeypatch.setattr(ResultFile, "_append", fail_after_some_rows)
    for verb, *keys in (
        ("recommend", "model=absent"),
        ("recommend", "model=model"),
        ("predict", "model=model", "data.path=log.csv"),
    ):
        with pytest.raises(GrabiError, match=r"Trouble|holds no finished"):
            run_jobs(verb, [*keys, f"out={out}", "overwrite=true"])
        assert Location.of(out).read() == b"good"
    assert not [*Path().glob(".*")]


def unpacked(codec):
    return lambda name: pyarrow.csv.read_csv(pa.input_stream(name, codec))


READERS = {
    "x.csv.zst": unpacked("zstd"),
    "x.csv.bz2": unpacked("bz2"),
    "x.csv.gz": unpacked("gzip"),
    "x.csv.xz": lambda name: pyarrow.csv.read_csv(
        io.BytesIO(lzma.decompress(Path(name).read_bytes()))
    ),
    "x.feather": lambda name: pa.ipc.open_file(name).read_all(),
    "x.pq": pq.read_table,
}


@pytest.mark.parametrize("name", READERS)
def test_a_file_is_what_its_name_says(model, name):
    run_jobs("recommend", ["model=model", f"out={name}"])
    assert READERS[name](name)["item"].to_pylist() == model.recommend()["item"].to_pylist()


@pytest.mark.parametrize(
    ("verb", "name", "said"),
    [
        ("predict", "x.parquet.gz", "packed twice"),
        ("predict", "x.xlsx", "must be CSV, TSV, Parquet or Feather"),
        ("evaluate", "x.parquet", "would hold JSON"),
    ],
)
def test_a_name_that_would_mislead_is_refused(verb, name, said):
    scoring = ["include_trained=true"] * (verb == "evaluate")
    with pytest.raises(GrabiError, match=said):
        run_jobs(verb, ["model=model", "data.path=log.csv", f"out={name}", *scoring])
    assert not Path(name).exists()


def test_predictions_for_files_of_mixed_types_make_one_table(model):
    Path("pairs").mkdir()
    for kind in ("int32", "int64"):
        ids = pa.array([1, 2], kind)
        pq.write_table(pa.table({"user": ids, "item": ids}), f"pairs/{kind}.parquet")
    run_jobs("predict", ["model=model", "data.path=pairs", "out=x.parquet"])
    expected = model.predict([1, 2, 1, 2], [1, 2, 1, 2])
    np.testing.assert_allclose(pq.read_table("x.parquet")["prediction"], expected)


def test_one_long_id_does_not_swell_an_export():
    users = ["x" * 4096, *(f"u{number}" for number in range(4999))]
    edges = pa.table({"user": users, "item": np.arange(5000) % 9})
    grabi.fit(edges, grabi.IALS(dim=5, epochs=1), out="long", report=False)
    run_jobs("export", ["model=long", "out=vectors"])
    assert sum(file.stat().st_size for file in Path("vectors").iterdir()) < 1e6
    assert json.loads(Path("vectors/users_id.json").read_text()) == sorted(users)


def test_blocks_of_results_are_bounded_in_bytes(monkeypatch):
    ids = [[f"{number:x>200}" for number in column.to_pylist()] for column in EDGES.columns[:2]]
    grabi.fit(pa.table(ids, ["user", "item"]), grabi.IALS(dim=5, epochs=1), out="long")
    sizes = []
    monkeypatch.setattr(ranks, "BLOCK_NUMBERS", 1 << 13)
    monkeypatch.setattr(ResultFile, "_append", lambda _, table: sizes.append(table.nbytes))
    run_jobs("recommend", ["model=long", "k=1000", "keep_seen=true"])
    assert sum(sizes) > 400 * 40 * 25 and max(sizes) <= 8 * ranks.BLOCK_NUMBERS


def test_unbuffered_output_that_fills_the_disk_is_an_error(small_disk, monkeypatch):
    """The write that fills the disk succeeds in part. Only the next one fails."""
    with (small_disk / "printed").open("wb", buffering=0) as file:
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file, write_through=True))
        with (
            pytest.raises(GrabiError, match="standard output: No space left"),
            ResultFile(None, False, ALONE) as result,
        ):
            result.write(pa.table({"user": np.arange(100_000)}))
        monkeypatch.undo()


def listed_jobs():
    return sorted(trial["out"] for trial in json.loads(Path("sweep/sweep.json").read_text()))


@pytest.mark.slow
def test_a_sweep_goes_on_after_sigterm_in_a_last_epoch(monkeypatch):
    def stop(_, record, epochs):
        if record["epoch"] == epochs and Path("sweep/1").exists():
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(Display, "epoch", stop)
        run_jobs("train", [*SWEEP, "seed=0,1,2"])
    assert len(grabi.load("sweep/1").summary["epochs"]) == 2 and not Path("sweep/2").exists()

    first = Path("sweep/0/manifest.json").read_text()
    run_jobs("train", [*SWEEP, "seed=0,1,2"])
    assert Path("sweep/0/manifest.json").read_text() == first
    assert listed_jobs() == ["sweep/0", "sweep/1", "sweep/2"]
    assert "rmse" in grabi.load("sweep/1").summary["metrics"]
    with pytest.raises(GrabiError, match="already holds a finished result"):
        run_jobs("train", [*SWEEP, "seed=3,4"])


def test_another_launcher_is_refused():
    with pytest.raises(GrabiError, match="hydra/launcher=joblib cannot act"):
        run_jobs("train", [*SWEEP, "seed=0,1", "hydra/launcher=joblib"])


@pytest.mark.slow
def test_an_optimizing_sweeper_needs_the_right_direction_and_keeps_its_file(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent / "plugins")
    keys = *SWEEP, "algo=ials", "hydra/sweeper=choosy"
    wrong = command("train", *keys)
    assert wrong.returncode == 1 and "Pass hydra.sweeper.direction=maximize" in wrong.stderr

    command("train", *keys, "hydra.sweeper.direction=maximize", check=True)
    best = json.loads(Path("sweep/sweep.json").read_text())[0]["validation"]["ndcg@20"]
    assert Path("sweep/optimization_results.yaml").read_text() == f"best_value: {best}\n"
