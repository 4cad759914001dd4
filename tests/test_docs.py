"""The manual's examples run, and its list of keys is the code's."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from config_tables import tables

from grabi.cli.config import run_jobs
from support import ratings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    blocks = re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL)
    return [
        (kind, code)
        for kind, code in blocks
        if kind == "python" or re.match("grabi |scripts/run", code)
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    ratings(200, 80).to_pandas().to_csv("ratings.csv", index=False)
    Path("titles.csv").write_text("item,title\n5,Five\n")
    for kind, code in examples(page):
        if kind == "python":
            exec(code, {})
        for words in (
            shlex.split(line, comments=True) for line in code.splitlines() if kind == "sh"
        ):
            if words[0] in ("grabi", "scripts/run"):
                run_jobs(words[1], words[2:])
                assert all(Path(word[4:]).exists() for word in words if word.startswith("out="))


def test_the_keys_are_current():
    assert tables() in (ROOT / "docs" / "config.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
