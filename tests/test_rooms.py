"""What import-linter cannot see of the architecture."""

import re
from pathlib import Path

from grabi.config.algorithms import ALGORITHMS

ROOT = Path(__file__).parents[1]


def test_no_algorithm_knows_of_masters_or_mirrors():
    files = sorted((ROOT / "trainer" / "algorithms").rglob("*.py"))
    assert len(files) > 5
    assert [file.name for file in files if re.search("(?i)master|mirror", file.read_text())] == []


def test_no_algorithm_calls_a_collective():
    assert matching(r"\bworld\b", within="trainer/algorithms") == []


def test_nothing_asks_for_a_back_ends_class():
    assert matching(r"isinstance\([^)]*(Backend|Scorer)") == []


def test_only_its_own_home_asks_which_kind_a_model_is():
    names = "|".join(name for name in ALGORITHMS if name != "auto")
    classes = "|".join(kind.__name__ for kind in ALGORITHMS.values() if kind.name != "auto")
    asking = (
        rf"isinstance\([^,]*, [^)]*\b({classes}|Factorization)\b|[=!]= \"({names})\""
        r"|algo\.name (==|!=|in) ?[\"(]|(get|has)attr\((\w+\.)*(algo|family), \""
    )
    assert re.search(asking, "if isinstance(model.algo, Softmax):")
    homes = ("src/grabi/models/", "src/grabi/config/algorithms/", "trainer/algorithms/")
    assert [file for file in matching(asking) if not file.startswith(homes)] == []


def matching(pattern, within=""):
    files = (
        file for room in ("trainer", "partition", "src") for file in (ROOT / room).rglob("*.py")
    )
    names = {str(file.resolve().relative_to(ROOT)) for file in files}
    chosen = sorted(name for name in names if name.startswith(within))
    assert chosen
    return [name for name in chosen if re.search(pattern, (ROOT / name).read_text())]
