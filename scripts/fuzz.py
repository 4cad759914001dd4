"""Fuzz the text readers, which may raise nothing but GrabiError. It needs `pip install atheris`.

    python scripts/fuzz.py CORPUS tests/fixtures/awkward -max_total_time=600 -rss_limit_mb=2048

CORPUS is a folder for libFuzzer's inputs. The first input for each traceback is kept beside it.
"""

import contextlib
import sys
import tempfile
import traceback
import zlib
from pathlib import Path
from typing import Any

import atheris

from grabi.native import jit

# As plain Python, kernels show their branches and check their bounds.
jit.jit = jit.inline = jit.kernel = lambda function: function
with atheris.instrument_imports(include=["grabi.data.readers"]):
    from grabi.base.errors import GrabiError
    from grabi.comm import Group
    from grabi.config.data import Data
    from grabi.data.features import Features
    from grabi.data.readers import open_source, side_tables, text

KEYS: list[dict[str, Any]] = [
    {},
    {"bad_rows": "skip"},
    {"duplicates": "latest"},
    {"duplicates": "latest", "bad_rows": "skip", "date_order": "dmy"},
    {"quotes": "backslash"},
    {"encoding": "latin-1", "header": False},
    *({"format": name} for name in ("matrix", "adjacency", "netflix", "jsonl", "mtx", "konect")),
]
SIDE_READERS = [
    side_tables.read_titles,
    lambda path: side_tables.read_entities(path, "item"),
    lambda path: side_tables.read_ids(path, "item"),
    lambda path: Features.read(path, "items"),
]


def read(path: str, choice: int) -> None:
    text.BLOCK_BYTES = 64 if choice & 1 else 1 << 20
    for keys in ({}, KEYS[choice // 2 % len(KEYS)]):
        with contextlib.suppress(GrabiError):
            for batch in open_source(path, Data(**keys), Group()).batches():
                batch.validate(full=True)
    for side_reader in SIDE_READERS:
        with contextlib.suppress(GrabiError):
            side_reader(path)


def main() -> None:
    with tempfile.NamedTemporaryFile() as file:

        def attempt(content: bytes) -> None:
            Path(file.name).write_bytes(content)
            try:
                read(file.name, zlib.crc32(content))
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                last = [frame for frame in frames if "grabi" in frame.filename][-1]
                place = f"{Path(last.filename).stem}-{last.lineno}-{type(error).__name__}"
                if not (kept := Path(sys.argv[1]).with_name(f"crash-{place}")).exists():
                    kept.write_bytes(content)
                    traceback.print_exc()

        atheris.Setup(sys.argv, attempt)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
