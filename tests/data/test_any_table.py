"""Any table, however it is written and divided, gives its own edges or a refusal."""

import csv
import gzip
import io
import tempfile
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from statistics import mean

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from grabi import GrabiError
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data.dataset import load_dataset
from grabi.data.readers import text
from grabi.data.stored import EdgeRows

EXAMPLES = 60
IDS = [
    st.integers(1, 30).map(str),
    st.integers(1, 30).map("u{}".format),
    st.sampled_from(["ann", "zoë", "o'neil", "a b", "a,b", "a;b", 'a "b"', '"a', "#1", "x|y"]),
]
PIECES = ["fine", " ", ",", ";", "\t", "|", '"', "\n", "\r\n", "é", "1", "2,3,4", "\\"]


@st.composite
def tables(draw):
    """The rows as dicts, and the bytes of the files that hold them. A rating of `?` is bad."""
    cells = {
        "user": draw(st.sampled_from(IDS)),
        "item": draw(st.sampled_from(IDS)),
        "rating": st.sampled_from(["1", "2.5", "3", "4.5", "5"] * 4 + ["?"]),
        "review": st.lists(st.sampled_from(PIECES), max_size=5).map("".join),
    }
    headers = draw(st.sampled_from(["each", "each", "first", "none"]))
    names = [*cells][: draw(st.integers(3, 4))]
    names = names if headers == "none" else draw(st.permutations(names))
    rows = draw(st.lists(st.fixed_dictionaries(cells), min_size=6, max_size=25))
    rows[0]["rating"] = rows[1]["rating"] = "3"  # or the column may hold no numbers at all
    style = {
        "delimiter": draw(st.sampled_from(",;\t|")),
        "quoting": draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        "lineterminator": draw(st.sampled_from(["\n", "\r\n"])),
    }
    encoding = draw(st.sampled_from(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    pack = draw(st.sampled_from([bytes, bytes, bytes, gzip.compress]))
    cuts = sorted(draw(st.lists(st.integers(3, len(rows)), max_size=3)))
    files = []
    for start, stop in pairwise([0, *cuts, len(rows)]):
        writer = csv.DictWriter(buffer := io.StringIO(), names, extrasaction="ignore", **style)
        if headers == "each" or (headers == "first" and not start):
            writer.writeheader()
        writer.writerows(rows[start:stop])
        files.append(pack(buffer.getvalue().encode(encoding)))
    return rows, files


def load_on_rank(world, folder, block_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        dataset = load_dataset(
            Data(path=folder, holdout=0, bad_rows="skip", duplicates="mean"), 0, world
        )
    return EdgeRows(dataset.train)(slice(None)).to_pylist(), dataset.facts


def test_a_table_gives_its_own_edges_or_a_refusal(on_ranks):
    outcomes = Counter()

    @settings(max_examples=EXAMPLES)
    @given(tables(), st.integers(1, 3), st.sampled_from([32, 1 << 20]))
    def check(table, ranks, block_bytes):
        rows, files = table
        with tempfile.TemporaryDirectory() as folder:
            for number, content in enumerate(files):
                Path(folder, f"part-{number}").write_bytes(content)
            try:
                if ranks == 1:
                    found = [load_on_rank(Group(), folder, block_bytes)]
                else:
                    found = on_ranks(ranks, load_on_rank, folder, block_bytes)
            except GrabiError as refusal:
                assert type(refusal) is GrabiError and "part-" in str(refusal)
                outcomes["refused"] += 1
                return
        outcomes["read"] += 1
        good, stars = [row for row in rows if row["rating"] != "?"], defaultdict(list)
        for row in good:
            stars[row["user"], row["item"]].append(float(row["rating"]))
        edges = [tuple(edge.values()) for some, _ in found for edge in some]
        assert {(str(u), str(i)): r for u, i, r, *_ in edges} == pytest.approx(
            {pair: mean(some) for pair, some in stars.items()}
        )
        facts = found[0][1]
        assert facts.skipped == len(rows) - len(good)
        assert len(edges) + facts.skipped + facts.duplicates == facts.rows == len(rows)

    check()
    assert outcomes["read"] > 9 * outcomes["refused"]
