"""What import-linter cannot see of the architecture."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_algorithm_knows_of_masters_or_mirrors():
    files = sorted((ROOT / "trainer" / "algorithms").glob("*.py"))
    assert len(files) > 5
    assert [file.name for file in files if re.search("(?i)master|mirror", file.read_text())] == []


def test_nothing_asks_for_a_back_ends_class():
    files = [*(ROOT / "trainer").rglob("*.py"), *(ROOT / "src" / "grabi").rglob("*.py")]
    asking = r"isinstance\([^)]*(Backend|Scorer)"
    assert [file.name for file in files if re.search(asking, file.read_text())] == []
