"""Small files that are easy to misread. Most hold the same 15 edges, between invented ids."""

import logging
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import grabi
from grabi import GrabiError
from support import read

FOLDER = Path(__file__).parents[1] / "fixtures" / "awkward"
STARS = [[1, 3, 0, 2, 4], [4, 0, 3, 5, 2], [0, 4, 1, 3, 0], [5, 2, 4, 0, 3]]
RATED = [(u, i, r) for u, row in enumerate(STARS, 1) for i, r in enumerate(row, 1) if r]
CLICKED = [edge[:2] for edge in RATED]
ARTISTS = [None, "red owls", '"odd jo" smith', "grey tide", "tin moon", "old kite"]
CUSTOMERS = [None, "A356A192B7913", "ADA4B9237BACC", "A77DE68DAECD8", "A1B6453892473"]
PRODUCTS = [None, "B00356A192", "B00DA4B923", "B0077DE68D", "B001B64538", "B00AC3478D"]


def named(user, item, edges=RATED):
    return [(user(u), item(i), *rest) for u, i, *rest in edges]


TRACKS, PAGES = named("u{}".format, "t{}".format), named("u{}".format, "p{}".format)
BOOKS = named(int, "0{}12345670".format)
BOOKS[4] = (2, '0112345670"', 1)

READ = {
    "tsv-open-quote.tsv": TRACKS,
    "pairs-bool.csv": [(u, i, r >= 3) for u, i, r in RATED],
    "steam-recs.csv": [(u, i, 1) for u, i in CLICKED],
    "hive-rating": RATED,
    "float-ids-mixed.csv": RATED,
    "time-first.csv": [edge[:2] for edge in PAGES],
    "names-before-ids.csv": RATED,
    "hetrec-day.dat": RATED,
    "mixed-separators.txt": RATED,
    "one-percent.mtx": [(1, 1, 5), (1, 2, 1), (2, 1, 2), (2, 2, 3)],
    "tsv-leading-quote.tsv": named("u{}".format, ARTISTS.__getitem__),
    "matrix.npz": RATED,
    "x.feather": RATED,
    "matrix.tar.gz": [(u + 1, i + 1, r) for u, i, r in RATED],
    "parquet.zip": RATED,
    "with-titles.zip/ratings.csv": RATED,
    "side-table/ratings.dat": RATED,
    "note-above.txt": PAGES,
    "r-write-table.txt": RATED,
    "shop-2023-history.csv": named(CUSTOMERS.__getitem__, PRODUCTS.__getitem__),
    "session-list.inter": CLICKED,
}

#: The question, its answer, and the edges then.
ASKED = {
    "csv-open-quote.csv": ("line 5: a quote is never closed", {"quotes": "none"}, TRACKS),
    "mostly-blank-values.csv": ("line 2: the value is empty", {"value": "none"}, CLICKED),
    "category-third.csv": (
        "Column 2 looks like ids of categories",
        {"value": "none"},
        [(u, 5000 + i) for u, i in CLICKED],
    ),
    "time-second-listens.tsv": (
        "Column 1 looks like times",
        {"user": 0, "item": 5},
        named("user_00{}".format, "song {}".format, CLICKED),
    ),
    "index-no-header.csv": ("Column 0 looks like row numbers", {"user": 1, "item": 2}, RATED),
    "wide-pivot-zeros.csv": ("looks like a matrix", {"format": "matrix"}, RATED),
    "wide-pivot-blanks.csv": ("looks like a matrix", {"format": "matrix"}, RATED),
    "track-id-first.csv": ("'artist_id', 'track_id'", {"item": "track_id"}, RATED),
    "source-column.csv": ("'source', 'session_id'", {"user": "session_id"}, CLICKED),
    "numbered-pairs.csv": ("names the columns or is an edge", {"header": True}, CLICKED),
    "nul-in-id.tsv": (
        "line 2: a NUL byte",
        {"encoding": "utf-8"},
        [("u1", "p1\0"), ("u2", "p2"), ("u3", "p1")],
    ),
    "backslash-quote.csv": ("line 6: a backslash", {"quotes": "backslash"}, BOOKS),
}

REFUSED = {
    "side-table": "ratings.dat has 4 columns.*users.dat has 5 columns.*data.path",
    "with-titles.zip": "movies.csv has no values.*with-titles.zip/ratings.csv.*data.path",
    "lfs-pointer.csv": "is a Git LFS pointer",
    "python-dicts.json": "is Python's dicts as printed",
    "spark-tuples.txt": "is tuples as printed",
    "columns.json": "line 1: this is not JSON Lines.*orient=",
}


@pytest.mark.parametrize("name", READ)
def test_is_read_without_a_question_or_a_warning(name, caplog):
    assert read(FOLDER / name) == sorted(READ[name])
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("name", ASKED)
def test_a_question_names_the_key_that_settles_it(name):
    cause, answer, edges = ASKED[name]
    with pytest.raises(GrabiError, match=cause) as question:
        read(FOLDER / name)
    assert all(f"data.{key}" in str(question.value) for key in answer)
    assert read(FOLDER / name, **answer) == sorted(edges)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_says_what_the_file_is(name):
    with pytest.raises(GrabiError, match=REFUSED[name]):
        read(FOLDER / name)


def test_names_of_the_trade_are_known_in_either_order():
    assert {edge[0] for edge in read(FOLDER / "unknown-names-item-first.csv")} == {1, 2, 3, 4}


def test_rows_without_a_user_are_skipped_and_counted(caplog):
    edges = read(FOLDER / "na-users.csv")
    assert (len(edges), {edge[0] for edge in edges}) == (10, {*range(501, 505)})
    assert "Skipped 5 bad rows" in caplog.text


def test_the_clean_file():
    rows = [line.split(",") for line in (FOLDER / "ratings.csv").read_text().splitlines()[1:]]
    assert read(FOLDER / "ratings.csv") == [(int(u), int(i), float(r)) for u, i, r, _ in rows]


def test_the_day_of_the_month_is_no_time():
    with pytest.raises(GrabiError, match=r"Set data.time .* Day, month and year"):
        read(FOLDER / "hetrec-day.dat", split="last")
    assert read(FOLDER / "hetrec-day.dat", split="last", time="date_year") == RATED


def test_values_that_are_all_ones_are_clicks():
    def learnt(edges):
        return grabi.fit(edges, dim=5, epochs=1).summary["algo"]["name"]

    pairs = dict(zip(("user", "item"), np.transpose(CLICKED), strict=True))
    ones = scipy.sparse.csr_array(np.sign(STARS))
    assert learnt(FOLDER / "all-ones.txt") == learnt(ones) == learnt(pairs)
    assert learnt(pairs) != learnt(FOLDER / "x.feather")
