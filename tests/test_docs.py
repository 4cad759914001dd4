"""The manual's examples run, those of the released manual too, and its keys are the code's."""

import json
import re
import shlex
import sys
import threading
import urllib.request
from pathlib import Path

import pytest
from config_tables import tables

import grabi
from grabi.cli.config import run_jobs
from support import ratings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Programs that were written against a release must keep working. Never edit these.
RELEASED = sorted((ROOT / "tests" / "fixtures" / "released-examples").glob("*/*.md"))
TUTORIAL, SERVICE = (ROOT / "docs" / name for name in ("tutorial.md", "service.md"))


def examples(page):
    blocks = re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL)
    return [
        (kind, code)
        for kind, code in blocks
        if kind == "python" or re.match("grabi |scripts/run", code)
    ]


def run_examples(page):
    """Returns what the page's Python has defined."""
    names = {"__name__": "example"}
    for kind, code in examples(page):
        if kind == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith(("grabi ", "scripts/run ")):
                _, verb, *keys = shlex.split(line, comments=True)
                run_jobs(verb, keys)
                assert all(Path(key[4:]).exists() for key in keys if key.startswith("out="))
    return names


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    monkeypatch.setattr("grabi.trainer.tuning.runner._USUAL_TRIALS", 2)
    ratings(200, 80).to_pandas().to_csv("ratings.csv", index=False)
    Path("titles.csv").write_text("item,title\n5,Five\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES + RELEASED if examples(page) and page.name != "tutorial.md"],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_the_examples_run(page, in_a_folder):
    run_examples(page)


@pytest.mark.parametrize("page", [TUTORIAL, *(p for p in RELEASED if p.name == TUTORIAL.name)])
def test_the_tutorial_runs_on_its_data(page, data, in_a_folder):
    Path("ml-latest-small").mkdir()
    Path("ml-latest-small/ratings.csv").symlink_to(data / "ml-small" / "ratings.csv.gz")
    Path("ml-latest-small/movies.csv").symlink_to(data / "ml-small" / "movies.csv")
    Path("purchases.csv").symlink_to(data / "shop" / "purchases.csv.gz")
    Path("titles.csv").write_bytes((data / "shop" / "titles.csv").read_bytes())
    run_examples(page)


def test_the_service_swaps_in_a_new_model_and_survives_a_bad_one(in_a_folder, caplog):
    models = [grabi.fit(ratings(seed=seed), grabi.ALS(dim=5, reg=0.3)) for seed in (0, 1)]
    models[0].save("models/2030-01-01")
    recipe = run_examples(SERVICE)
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
    assert tables() in (ROOT / "docs" / "config.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
