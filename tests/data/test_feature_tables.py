"""How the columns of a table of features are read, in all the shapes that people hold them in."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import torch

from grabi import GrabiError
from grabi.config.data import Data
from grabi.data.feature_layout import Layout
from grabi.data.features import Features
from support import encoded


def read(cells, name="x", **keys):
    return Features.read({"item": range(len(cells)), name: cells}, "items", Data(**keys))


def tags_of(features, row=0):
    return [name.partition("=")[2] for name in features.names.filter(features.rows == row).tolist()]


LISTS = {
    "red;a1;b2": ["red", "a1", "b2"],
    "red,a1": ["red", "a1"],
    "['red', 'a1']": ["red", "a1"],
    "red | a1": ["red", "a1"],
    '["caf\\u00e9", "it\'s"]': ["café", "it's"],
    "['red' 'a1']": ["red", "a1"],
    "{red,a1}": ["red", "a1"],
    "[['a', 'b'], ['c']]": ["a", "b", "c"],
    "[3, 17]": ["3", "17"],
    "3,7,12": ["3", "7", "12"],
    "[]": [],
}


@pytest.mark.parametrize("cell", LISTS)
def test_a_list_in_a_cell_becomes_tags(cell):
    assert tags_of(read([cell, cell])) == tags_of(read([cell, *LISTS])) == LISTS[cell]


@pytest.mark.parametrize("mark", ";|")
def test_lists_of_one_length_in_a_file_without_a_header(tmp_path, mark):
    (tmp_path / "tags").write_text(f"1,red{mark}a1\n2,red{mark}a1\n")
    assert [*encoded(tmp_path / "tags")] == ["=a1", "=red"]


def test_a_comma_inside_the_tags_of_a_list_separates_nothing():
    assert tags_of(read(["Home, Garden", "Home, Garden|Toys"])) == ["Home, Garden"]


def test_the_spellings_of_a_tag_are_one_tag():
    found = encoded({"item": range(5), "x": ["Café", "CAFÉ", "Cafe\u0301", "café.", "Café"]})
    assert found.to_dict("list") == {"=Café": [1] * 5}


def test_recboles_lists_have_spaces():
    assert tags_of(read(["Drama War", "War"], "class:token_seq")) == ["Drama", "War"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$5.50", "$1,200.00", "-$3"], [5.5, 1200, -3]),
        (["5,50 €", "1.200,00 €", ""], [5.5, 1200, np.nan]),
        (["USD 5.5", "7.25 EUR", "None"], [5.5, 7.25, np.nan]),
        (["12.5%", "3%", "-"], [12.5, 3, np.nan]),
        (["1970-01-02", "1970-01-11 10:00:00", None], [1, 10, np.nan]),
    ],
)
def test_numbers_stay_numbers(cells, expected, caplog):
    found = read(cells)
    np.testing.assert_array_equal(found.numbers[0][:, 0], expected)
    assert not len(found.names) and not caplog.text


@pytest.mark.parametrize("others", [["4.5", "7"], ["4", "7"], [*map(str, range(49))]], ids=len)
def test_a_bad_cell_among_numbers_is_named_and_blank(others, caplog):
    found = read(["#DIV/0!", *others], "Price")
    np.testing.assert_array_equal(found.numbers[0][:, 0], [np.nan, *map(float, others)])
    assert "'Price' of the item '0' is '#DIV/0!', which is no number" in caplog.text


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("size", ["38", "40", "XL"], "tags"),
        ("area", ["01234", "98765"], "tags"),
        ("brand_id", [*range(50)], "tags"),
        ("city", ["New York", "New York", "San Jose", "San Jose"], "tags"),
        ("cast", ["Ann Lee|Bo Wu", "Cy Ott|Di Fox"], "tags"),
        ("about", ["Red mug", "Blue mug, large"], "words"),
        ("title", ["Red mug", "Red mug"], "words"),
        ("about", ["红色的杯子", "蓝色的杯子"], "words"),
        ("year", [1995, 1996], "levels"),
        ("sold", ["TRUE", "false"], "flags"),
        ("emb", ["[0.5 1.  2.5e-3]", "0.1,0.2,0.3"], "vector"),
        ("genres", ['[{"id": 1, "name": "War"}]'] * 2, "unused"),
        ("added", ["01/02/2024", "13/02/2024"], "unused"),
    ],
)
def test_the_kind_of_a_column(name, cells, kind):
    assert read(cells, name).layout.columns[0].kind == kind


def test_free_text_becomes_words():
    assert tags_of(read(["Amélie, the Film (2001)", "Toy Story"])) == [
        *("amélie", "the", "film", "2001")
    ]


def test_keys_name_the_columns_and_their_kinds():
    table = {"item": [7, 8], "Code": [1, 2], "n": [5, 5], "city": ["San Jose"] * 2, "z": [1, 2]}
    found = encoded(table, item_features_id="code", item_features_columns="n:tags,city:words")
    assert ([*found.index], [*found]) == (["1", "2"], ["city=jose", "city=san", "n=5"])
    with pytest.raises(GrabiError, match="item_features_columns names the column 'town'"):
        encoded(table, item_features_columns=["town"])


@pytest.mark.parametrize("bad", [",red", f"{'9' * 100_000},red", "3,red,blue", "```"], ids=len)
def test_bad_rows_stop_the_job_or_are_counted(tmp_path, caplog, bad):
    (path := tmp_path / "items.csv").write_text(f"item,colour\n1,red\n{bad}\n2,red\n")
    with pytest.raises(GrabiError, match=r"line 3: .*data\.bad_rows=skip"):
        encoded(path)
    assert [*encoded(path, bad_rows="skip").index] == ["1", "2"]
    assert "Skipped 1 bad rows" in caplog.text


TAGGED = {0: ["a", "b"], 1: ["a"], 2: ["b"]}
PAIRS = [(item, tag) for item, tags in TAGGED.items() for tag in tags]
ONE_HOT = scipy.sparse.csr_array([[1.0, 1], [1, 0], [0, 1]])
VECTORS = np.array([[0.5, 1.5], [1.5, 0.25], [3, 1]], np.float32)


def same_up_to_names(found, expected):
    assert [*found.index] == [*expected.index]
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        TAGGED,
        PAIRS,
        [*TAGGED.items()],
        [(item, dict.fromkeys(tags, 2.0)) for item, tags in TAGGED.items()],
        [{"item": item, "tags": {*tags}} for item, tags in TAGGED.items()],
        pd.Series(TAGGED),
        pl.DataFrame({"item": [*TAGGED], "tags": [*TAGGED.values()]}),
        ONE_HOT,
        scipy.sparse.hstack([scipy.sparse.eye(3), ONE_HOT]),
        (range(3), ONE_HOT),
    ],
    ids=range(10),
)
def test_tags_as_python_holds_them(source):
    same_up_to_names(encoded(source), encoded({"item": range(3), "tags": ["a|b", "a", "b"]}))


@pytest.mark.parametrize(
    "source",
    [
        VECTORS,
        torch.from_numpy(VECTORS),
        (["0", "1", "2"], VECTORS),
        dict(enumerate(VECTORS)),
        {"item": range(3), "emb": VECTORS},
        pd.DataFrame(VECTORS),
        pd.DataFrame({"item": range(3), "emb": [*VECTORS]}),
    ],
    ids=range(7),
)
def test_embeddings_as_python_holds_them(source):
    expected = encoded({"item": range(3), "a": VECTORS[:, 0], "b": VECTORS[:, 1]})
    same_up_to_names(encoded(source), expected)


def test_matrices_in_files(tmp_path):
    np.save(tmp_path / "dense.npy", VECTORS)
    scipy.sparse.save_npz(tmp_path / "sparse.npz", ONE_HOT)
    assert encoded(tmp_path / "dense.npy").equals(encoded(VECTORS))
    assert encoded(tmp_path / "sparse.npz").equals(encoded(ONE_HOT))


def test_embeddings_with_a_column_for_each_number(tmp_path):
    vectors = np.random.default_rng(0).random((5, 70), np.float32)
    frame = pd.DataFrame(vectors).add_prefix("e").assign(item=range(5))
    frame.to_parquet(tmp_path / "parquet", row_group_size=3)
    frame.to_csv(tmp_path / "csv", index=False)
    for path in tmp_path.iterdir():
        assert (Features.read(str(path), "items").numbers_at(slice(None)) == vectors).all()


def test_embeddings_are_not_copied():
    found = Features.read(VECTORS, "items")
    assert np.shares_memory(found.numbers[0], VECTORS) and not len(found.names)


WIDE = pd.DataFrame({"id": range(3), "genre": [*TAGGED.values()], "price": [1.5, 2.5, 9.5]})


def test_a_row_per_feature_or_per_tag_is_the_same_as_a_row_per_id():
    long = WIDE.melt("id", var_name="feature").explode("value")
    assert encoded(long).equals(encoded(WIDE))
    assert encoded(WIDE.explode("genre")).equals(encoded(WIDE))


def test_the_layout_of_a_model_of_format_2():
    layout = Layout.from_names(["g=a;b", "year", "year=1995", "price", "emb.0", "emb.1"])
    table = {"item": [1], "g": ["a;b|c"], "year": [1995.0], "price": ["2"], "emb": [[0.5, 1.5]]}
    found = Features.read(table | {"title": ["Up"]}, "items", layout=layout)
    assert found.names.to_pylist() == ["g=a;b", "g=c", "year=1995"]
    assert found.number_names == ["year", "price", "emb.0", "emb.1"]
    assert found.numbers_at(slice(None)).tolist() == [[1995, 2, 0.5, 1.5]]


def random_table(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(8, 60))
    words = ["red", "café", "sci fi", "it's", 'a "b"', "x, y", "7", "東京"]

    def some(most):
        return random.choice(words, random.integers(most + 1), replace=False).tolist()

    makers = {
        "category": lambda: str(random.choice(words[:5])),
        "list": lambda: some(3),
        "joined": lambda: "|".join(some(3)),
        "codes": lambda: random.integers(9, size=random.integers(4)).tolist(),
        "text": lambda: " ".join(["The", *some(6), "end.\nP.S."]),
        "price": lambda: round(float(random.normal(0, 1000)), 3),
        "stock": lambda: int(random.integers(10**6)),
        "level": lambda: int(random.integers(4)),
        "flag": lambda: bool(random.integers(2)),
        "day": lambda: datetime.date(2024, 1, 1) + datetime.timedelta(int(random.integers(400))),
        "vector": lambda: random.normal(size=3).tolist(),
        "record": lambda: {"a": 1},
    }
    ids = random.permutation(1000)[:count].tolist()
    table = {"item": [f"i{n}" for n in ids] if random.integers(2) else ids}
    for name in random.choice([*makers], random.integers(1, 7), replace=False).tolist():
        blanks = random.choice([0, 0.2])
        table[name] = [None if random.random() < blanks else makers[name]() for _ in ids]
    return pa.table(table).select(random.permutation(len(table)).tolist())


@pytest.mark.parametrize("seed", range(12))
def test_a_random_table_gives_the_same_features_in_any_format(tmp_path, seed):
    table = random_table(seed)
    pq.write_table(table, tmp_path / "parquet")
    rows = table.to_pylist()
    (tmp_path / "jsonl").write_text("".join(json.dumps(row, default=str) + "\n" for row in rows))
    frame = pd.DataFrame(rows)
    frame.to_csv(tmp_path / "csv", index=False)
    frame.to_csv(tmp_path / "tsv", index=False, sep="\t")
    expected = encoded(table)
    for source in (frame, table.to_pandas(), *tmp_path.iterdir()):
        pd.testing.assert_frame_equal(encoded(source), expected, atol=1e-6, obj=str(source)[-9:])
