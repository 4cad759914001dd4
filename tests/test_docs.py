"""The manual's examples run and print what it shows, and those of released manuals still run.

An example is a block of Python, or a shell block of grabi's commands. A `text` block that follows
it shows some of the lines that it prints.
"""

import gzip
import hashlib
import json
import re
import shlex
import shutil
import subprocess
import sys
import threading
import urllib.request
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from config_tables import tables

import grabi
from grabi.cli.config import run_jobs
from support import ratings

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
#: Programs that were written against a release must keep working. Never edit these.
RELEASED = sorted((ROOT / "tests" / "fixtures" / "released-examples").glob("*/*.md"))
RELEASED_TUTORIALS = [page for page in RELEASED if page.name == "tutorial.md"]
#: These pages run on public data, and their figures are checked. Others run on a small log.
WITH_FIGURES = [
    ROOT / "README.md",
    *(DOCS / f"{name}.md" for name in ("quick-start", "tutorial", "recommending")),
]
#: How far a printed figure may be from the manual's, since CPUs round differently.
ROUNDING = 0.002

_BLOCK = re.compile(r"```(sh|python)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
_COMMANDS = ("grabi ", "scripts/run ", "printf ")
_FIGURE = re.compile(r"(\d+\.\d+)")


class Example(NamedTuple):
    kind: str
    code: str
    shown: str


def examples(page):
    found = map(Example._make, _BLOCK.findall(page.read_text()))
    return tuple(one for one in found if one.kind == "python" or one.code.startswith(_COMMANDS))


def name_of(page):
    return f"{page.parent.name}/{page.name}" if page != PAGES[0] else page.name


def distinct(pages):
    """The pages that have examples, without those whose examples another page repeats."""
    by_code = {tuple(one.code for one in examples(page)): page for page in reversed(pages)}
    return [page for code, page in reversed(by_code.items()) if code]


def digest(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file())).digest()


class Commands:
    """Runs commands in this process. One that has already run on the same files is replayed."""

    def __init__(self, folder):
        self.folder, self.done = folder, {}

    def run(self, line, capfd):
        """Returns what the command printed."""
        program, verb, *keys = shlex.split(line, comments=True)
        if program == "printf":
            return subprocess.check_output(line, shell=True, text=True)
        paths = [Path(key.partition("=")[2]) for key in keys if "=" in key]
        outs = [Path(key.removeprefix("out=")) for key in keys if key.startswith("out=")]
        call = (verb, *keys, *(digest(path) for path in paths if path.exists()))
        if call not in self.done or any(out.exists() for out in outs):
            run_jobs(verb, keys)
            kept = self.folder / str(len(list(self.folder.iterdir())))
            kept.mkdir()
            for out in outs:
                (kept / out).parent.mkdir(parents=True, exist_ok=True)
                (shutil.copytree if out.is_dir() else shutil.copy)(out, kept / out)
            self.done[call] = kept, "".join(capfd.readouterr())
        else:
            shutil.copytree(self.done[call][0], ".", dirs_exist_ok=True)
        return self.done[call][1]


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    return Commands(tmp_path_factory.mktemp("results"))


@pytest.fixture
def run_examples(commands, capfd):
    def run(page):
        """Returns each of the page's examples, with what it printed."""
        names, results = {"__name__": "example"}, []
        for example in examples(page):
            if example.kind == "python":
                exec(example.code, names)
                printed = capfd.readouterr().out
            else:
                lines = example.code.replace("\\\n", "").splitlines()
                printed = "".join(
                    commands.run(line, capfd) for line in lines if line.startswith(_COMMANDS)
                )
            results.append((example, printed))
        return results

    return run


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    monkeypatch.setattr("grabi.trainer.tuning.runner._USUAL_TRIALS", 2)


@pytest.fixture
def small_files(in_a_folder):
    log = ratings(200, 80).to_pandas()
    days = np.random.default_rng(0).integers(0, 1500, len(log))
    log.assign(timestamp=10**9 + 86_400 * days).to_csv("ratings.csv", index=False)
    for name in ("titles.csv", "movies.csv"):
        Path(name).write_text("item,title\n5,Five\n")


@pytest.fixture
def public_files(in_a_folder, data):
    Path("ml-latest-small").mkdir()
    for folder in (Path(), Path("ml-latest-small")):
        with gzip.open(data / "ml-small" / "ratings.csv.gz") as packed:
            (folder / "ratings.csv").write_bytes(packed.read())
        shutil.copy(data / "ml-small" / "movies.csv", folder)
    Path("purchases.csv").symlink_to(data / "shop" / "purchases.csv.gz")
    shutil.copy(data / "shop" / "titles.csv", ".")


def words_and_figures(line):
    pieces = _FIGURE.split(" ".join(line.split()))
    return pieces[::2], [float(figure) for figure in pieces[1::2]]


def lines_missing(shown, printed):
    """The lines that a page shows and that were not printed, but for spacing and rounding."""
    found = [words_and_figures(line) for line in printed.splitlines()]

    def is_printed(line):
        words, figures = words_and_figures(line)
        return (words, pytest.approx(figures, abs=ROUNDING)) in found

    return [line for line in shown.splitlines() if line.strip() != "…" and not is_printed(line)]


def test_a_wrong_figure_or_word_is_noticed():
    shown = "rmse 0.8335\n…\nrmse 0.8400\nmae 0.8335\n"
    assert lines_missing(shown, "Epoch 1\nrmse   0.8341\n") == ["rmse 0.8400", "mae 0.8335"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in distinct(PAGES + RELEASED) if p not in WITH_FIGURES + RELEASED_TUTORIALS],
    ids=name_of,
)
def test_the_examples_run(page, small_files, run_examples):
    assert all(printed for example, printed in run_examples(page) if example.shown)


@pytest.mark.parametrize("page", WITH_FIGURES, ids=name_of)
def test_the_examples_print_what_the_page_shows(page, public_files, run_examples):
    results = run_examples(page)
    assert any(example.shown for example, _ in results)
    for example, printed in results:
        assert lines_missing(example.shown, printed) == [], printed


@pytest.mark.parametrize("page", RELEASED_TUTORIALS, ids=name_of)
def test_a_released_tutorial_runs_on_its_data(page, public_files, run_examples):
    assert all(printed for _, printed in run_examples(page))


def test_the_released_recipe_for_a_service_swaps_in_a_new_model_and_survives_a_bad_one(
    small_files, caplog
):
    models = [grabi.fit(ratings(seed=seed), grabi.ALS(dim=5, reg=0.3)) for seed in (0, 1)]
    models[0].save("models/2030-01-01")
    recipe = {"__name__": "example"}
    exec(examples(next(page for page in RELEASED if page.name == "service.md"))[0].code, recipe)
    service = recipe["Service"]("models")
    server = recipe["make_server"](service, port=0)
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def asked():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return json.load(direct.open(f"http://127.0.0.1:{server.server_port}/?user=3"))

    expected = [model.recommend("3")["item"].to_pylist() for model in models]
    assert asked() == expected[0] != expected[1]
    models[1].save("models/2030-01-02")
    service.refresh()
    assert asked() == expected[1]
    Path("models/2030-01-03").mkdir()
    Path("models/2030-01-03/manifest.json").write_text("[")
    service.refresh()
    assert asked() == expected[1] and "damaged" in caplog.text
    server.shutdown()
    server.server_close()


def test_the_keys_are_current():
    assert tables() in (DOCS / "config.md").read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def exists(path, anchor):
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text())
    assert [link for link in links if not exists(*link)] == []
