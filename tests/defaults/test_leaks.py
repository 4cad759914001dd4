"""No formula, user id or secret gets into what people open, and no file becomes more open."""

import contextlib
import csv
import os
import stat
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pytest

import grabi
from grabi import GrabiError
from grabi.base.notices import logger
from grabi.base.text import public, without_secrets
from grabi.cli.config import run_jobs
from grabi.cli.runner import Runner
from grabi.comm import ALONE
from grabi.config.jobs import VERBS
from grabi.config.keys import job_of
from grabi.data.results import ResultFile
from grabi.storage.files import Location
from support import ratings, stopped_on_rank

EDGES = ratings()
SMALL = grabi.ALS(dim=5, epochs=1)
FORMULAS = [
    '=HYPERLINK("x")',
    "+1+1",
    "-2+3+cmd|' /C calc'!A0",
    "@SUM(A1)",
    " =1",
    "\t=1",
    "\uff1d1",
]
HARMLESS = ["-Kx_3", "-5", "-1.5e+07", "+4917012345", "@ann", "a=b", "-"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    pyarrow.csv.write_csv(EDGES, "log.csv")


@pytest.fixture
def model():
    return grabi.fit(EDGES, SMALL, out="model", report=False)


def column(name, key):
    with Path(name).open(newline="") as file:
        return {row[key] for row in csv.DictReader(file, delimiter=",\t"[name.endswith("tsv")])}


def test_no_result_holds_a_formula(capsys):
    items = FORMULAS + HARMLESS
    grabi.fit({"user": [1] * len(items), "item": items}, grabi.IALS(dim=5, epochs=1), out="model")
    Path("titles.csv").write_text("item,title\n-5,=1+1\n")
    keys = "model=model", "k=99", "keep_seen=true", "titles=titles.csv"
    expected = {*HARMLESS, *(f"'{formula}" for formula in FORMULAS)}
    run_jobs("recommend", [*keys, "out=lists.csv"])
    run_jobs("export", ["model=model", "out=vectors"])
    assert column("lists.csv", "item") == column("vectors/items.tsv", "id") == expected
    assert column("lists.csv", "title") == {"", "'=1+1"}
    assert capsys.readouterr().err.count(f"Put ' before {len(FORMULAS)} of the ids") == 2

    run_jobs("recommend", [*keys, "out=exact.csv", "spreadsheet_safe=false"])
    assert column("exact.csv", "item") == {*items}


def test_a_formula_after_another_separator_is_quoted():
    with ResultFile(Location.of("x.csv"), False, ALONE, spreadsheet_safe=True) as file:
        file.write(pa.table({"title": ["a;=1+1", "a;b"]}))
    assert Path("x.csv").read_text() == 'title\n"a;=1+1"\na;b\n'


def files_in(out):
    return [path for path in (Path(out), *Path(out).rglob("*")) if path.is_file()]


def modes(out):
    return {stat.S_IMODE(path.stat().st_mode) for path in files_in(out)}


@pytest.mark.parametrize(
    ("verb", "keys", "more"),
    [
        ("train", {"path": "log.csv", "algo": SMALL, "report": False}, {"report": True}),
        ("partition", {"path": "log.csv", "ranks": 2, "layers": 1}, {"ranks": 3}),
        ("compare", {"path": "log.csv", "ranks": 2, "partition": "random"}, {}),
        ("generate", {"graph.users": 20, "graph.items": 10, "graph.edges": 50}, {}),
        ("export", {"model": "model", "format": "tsv"}, {"format": "all"}),
        ("recommend", {"model": "model"}, {}),
    ],
)
def test_a_replacement_is_never_more_open(model, verb, keys, more):
    keys = keys | {"out": "out", "overwrite": True}
    Runner(verb).run(job_of(VERBS[verb], keys))
    for mode in (0o640, 0o400):
        for path in files_in("out"):
            path.chmod(mode)
        Runner(verb).run(job_of(VERBS[verb], keys | more))
        assert modes("out") == {mode}


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_table_keeps_its_own_access(model, fit, ranks):
    for path in files_in("model"):
        path.chmod(0o600 if path.parent.name == "seen" else 0o644)
    fit(EDGES, SMALL, out=Path("model").absolute(), overwrite=True, ranks=ranks)
    assert (modes("model/seen"), modes("model/items")) == ({0o600}, {0o644})


def test_checkpoints_and_saves_are_as_private_as_the_model(model):
    Path("model/seen").chmod(0o700)
    stopped_on_rank(ALONE, 1, EDGES, {"dim": 5, "epochs": 2, "out": "model", "overwrite": True})
    assert modes("model/checkpoints") == {0o600}
    model.save("model", overwrite=True)
    assert modes("model/seen") == modes("model/report.html") == {0o600}


def test_another_group_gains_no_access(monkeypatch):
    Path("file").touch()
    Path("file").chmod(0o640)
    try:
        os.chown("file", -1, os.getegid() + 1)
    except PermissionError:
        pytest.skip("needs the right to give a file to another group")
    Location.of("file").write(b"new")
    assert (Path("file").stat().st_gid, modes("file")) == (os.getegid() + 1, {0o640})
    monkeypatch.setattr(os, "chown", lambda *_: None)
    Location.of("file").write(b"newer")
    assert modes("file") == {0o600}


@pytest.mark.parametrize("items", ["item{}", "user{}@example.com"])
def test_a_report_shows_no_users_id(items):
    users, others = (column.to_pylist() for column in EDGES.columns[:2])
    edges = {"user": [f"user{n}@example.com" for n in users], "item": [*map(items.format, others)]}
    model = grabi.fit(edges, grabi.IALS(dim=5, epochs=1), out="model")
    for page in (Path("model/report.html").read_text(), model._repr_html_(), repr(model)):
        assert "example.com" not in page
    assert "Sample 3" in model._repr_html_()


PATHS = {
    "train": "data.path data.test_path data.shards data.item_features titles init",
    "recommend": "model users items allow deny titles history",
}


@pytest.mark.parametrize(("verb", "key"), [(v, k) for v in PATHS for k in PATHS[v].split()])
def test_no_message_has_the_secret_of_a_missing_file(model, verb, key, capsys):
    keys = (
        {"path": "log.csv", "algo": SMALL, "out": "out"} if verb == "train" else {"model": "model"}
    )
    keys = keys | {"path": None} if key in ("data.path", "data.shards") else keys
    for uri in (
        "nowhere://ann:open sesame@host/x?token=sesame",
        f"file://{Path.cwd()}/x?token=sesame",
    ):
        with pytest.raises(GrabiError) as error:
            Runner(verb).run(job_of(VERBS[verb], keys | {key: uri}))
        assert "sesame" not in str(error.value) + "".join(capsys.readouterr())


def test_no_message_has_the_secret_of_a_store(model, bucket, capsys):
    Location.of(bucket.uri("pairs")).write(b"1,2\n3,4\n")
    long = "x" * 250
    for key, name in (("deny", "pairs"), ("deny", "none"), ("users", long), ("titles", "none")):
        with pytest.raises(GrabiError, match=f"s3://bucket/{name}") as error:
            run_jobs("recommend", ["model=model", f"{key}={bucket.uri(name)}"])
        assert "secret" not in str(error.value) + "".join(capsys.readouterr())


def test_hydra_and_the_log_repeat_no_secret(capsys, caplog):
    uri = "nowhere://ann:secret@host/x?token=secret"
    run_jobs("recommend", [f"deny={uri}", "--cfg", "job"])
    assert "nowhere://host/x" in capsys.readouterr().out
    for arguments in (
        [uri],
        [f"denny={uri}"],
        [f"k={uri}"],
        [f"algo={uri}"],
        [f"deny={uri}", "-m"],
    ):
        with contextlib.suppress(SystemExit), pytest.raises(GrabiError) as error:
            run_jobs("recommend", arguments)
        assert "secret" not in str(error.value) + "".join(capsys.readouterr())
    logger.warning("Read %s.", uri)
    assert caplog.messages[-1] == "Read nowhere://host/x."


@pytest.mark.parametrize("password", ["abc", "a/b", "/ab", "12/ab", "a@b", "a?b", "a#b", "a,b"])
def test_any_password_is_hidden(password):
    assert public(f"s3://ann:{password}@bucket/a@b?token=x") == "s3://bucket/a@b"
    assert without_secrets(f"not 's3://ann:{password}'.") in ("not 's3://'.", "not 's3://b'.")
    assert public("hdfs://host:8020/a@b") == "hdfs://host:8020/a@b"
