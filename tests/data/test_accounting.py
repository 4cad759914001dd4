"""Every row counts, wherever it lies in a file or a folder, and on any number of ranks."""

import json
import logging
import os
import tracemalloc
from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import grabi
from grabi import GrabiError
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data.dataset import load_dataset
from grabi.data.readers import as_input, formats
from grabi.data.stored import EdgeRows
from support import read, rows_on_rank

PADDING = "x" * 600  # so that 2,000 rows reach past the bytes that detection looks at


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def read_given(edges):
    return sorted(rows_on_rank(Group(), as_input(edges), {}))


@pytest.fixture(params=[1, 2, 3])
def read_on_ranks(request, on_ranks):
    def run(path, **keys):
        if request.param == 1:
            return read(path, **keys)
        found = on_ranks(request.param, rows_on_rank, str(path), keys)
        return sorted(row for rows in found for row in rows)

    return run


def test_a_field_of_several_lines_far_down(tmp_path, read_on_ranks):
    rows = [f"{n},1,3,{PADDING}\n" for n in range(2000)]
    rows.append('2000,1,3,"' + f"more, {PADDING}\n" * 2500 + '"\n2001,1,3,\n')
    write(tmp_path, {"log": "user,item,rating,review\n" + "".join(rows)})
    assert read_on_ranks(tmp_path / "log") == [(n, 1, 3) for n in range(2002)]


def test_a_first_latin_1_byte_far_down(tmp_path, read_on_ranks):
    edges = [(n, "café" if n == 1999 else "tea") for n in range(2000)]
    rows = "".join(f"{user},{item},{PADDING}\n" for user, item in edges)
    write(tmp_path, {"log": f"user,item,review\n{rows}".encode("latin-1")})
    assert read_on_ranks(tmp_path / "log") == edges


@pytest.mark.parametrize(("telling", "latest"), [("13/01/2024", 1), ("01/13/2024", 2)])
def test_an_order_of_dates_that_shows_far_down(tmp_path, read_on_ranks, telling, latest):
    rows = [f"{n // 2},1,{n % 2 + 1},0{n % 2 + 1}/0{2 - n % 2}/2024,{PADDING}" for n in range(2000)]
    lines = ["user,item,rating,date,review", *rows, f"1000,1,{latest},{telling},"]
    write(tmp_path, {"log": "\n".join(lines)})
    found = read_on_ranks(tmp_path / "log", duplicates="latest")
    assert found == [(n, 1, latest) for n in range(1001)]


def test_an_open_quote_far_down_names_its_line(tmp_path, read_on_ranks):
    rows = [f"{n},1,3,{chr(34) * (n == 1900)}{PADDING}\n" for n in range(2000)]
    write(tmp_path, {"log": "user,item,rating,review\n" + "".join(rows)})
    with pytest.raises(GrabiError, match="line 1902: a quote is never closed"):
        read_on_ranks(tmp_path / "log")
    assert len(read_on_ranks(tmp_path / "log", bad_rows="skip")) == 1999


def test_a_row_that_reads_like_a_header_takes_no_rows_with_it(tmp_path):
    pairs = [("ann", "go"), ("bo", "chess"), ("cy", "go"), ("player", "game"), ("di", "chess")]
    write(tmp_path, {"log": "".join(f"{user},{item}\n" for user, item in pairs)})
    with pytest.raises(GrabiError, match=r"data\.header=false"):
        read(tmp_path / "log")
    assert read(tmp_path / "log", header=False) == sorted(pairs)


def test_a_name_that_starts_like_a_comment(tmp_path):
    write(tmp_path, {"a": "#1 fan,1,3\nann,1,4\nbo,2,5\n", "b": "#2 fan,2,3\nann,2,4\n"})
    write(tmp_path, {"c": "# made in,2024,1\ncy,2,1\n"})
    assert [edge[0] for edge in read(tmp_path)] == ["#1 fan", "#2 fan", "ann", "ann", "bo", "cy"]


def test_a_row_with_nothing_in_the_columns_read_is_counted(tmp_path):
    write(tmp_path, {"log": "user,item,review\n1,2,fine\n,,\n,,lost\n3,4,\n"})
    facts = load_dataset(Data(path=str(tmp_path), holdout=0), 0, Group()).facts
    assert (facts.rows, facts.edges, facts.skipped) == (3, 2, 1)


@pytest.mark.parametrize(
    ("start", "filler", "cause"),
    [("", b"9", "it is longer than the limit"), ('5,6,"', b"7,8,a\n", "a quote is never closed")],
    ids=["an endless line", "an open quote"],
)
def test_a_row_without_an_end_is_refused_in_little_memory(tmp_path, start, filler, cause):
    write(tmp_path, {"warm": 'user,item,review\n1,2,"a\n'})
    with pytest.raises(GrabiError):  # compiling takes memory too
        read(tmp_path / "warm")
    with (tmp_path / "log").open("wb") as log:
        log.write(("user,item,review\n" + "1,2,a\n" * 9 + start).encode())
        log.writelines([filler * (10**6 // len(filler))] * (21 if start else 200))
    tracemalloc.start()
    try:
        with pytest.raises(GrabiError, match=f"line 11: {cause}"):
            read(tmp_path / "log")
        assert tracemalloc.get_traced_memory()[1] < 80e6
    finally:
        tracemalloc.stop()
        (tmp_path / "log").unlink()


def test_only_prose_is_passed_over_and_it_is_named(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    write(tmp_path, {"licensed.csv": "1,2\n", "terms-2024.csv": "3,4\n", "LICENSE.txt": "a, b\n"})
    assert read(tmp_path) == [(1, 2), (3, 4)]
    assert "and 1 more files" in caplog.text and "Passed over 1, such as LICENSE" in caplog.text


@pytest.mark.parametrize("path", ["", "data", "data/*.csv"])
@pytest.mark.parametrize(
    ("kind", "log"), [("Delta", "_delta_log/0.json"), ("Iceberg", "metadata/v1.metadata.json")]
)
def test_a_table_that_keeps_deleted_rows_is_refused(tmp_path, kind, log, path):
    write(tmp_path, {log: "{}", "data/0.csv": "1,2\n"})
    if path:  # whoever names the files has chosen them
        assert read(tmp_path / path) == [(1, 2)]
    else:
        with pytest.raises(GrabiError, match=f"{kind}, whose files also hold deleted rows"):
            read(tmp_path)


@pytest.mark.parametrize("kind", ["csv", "parquet", "jsonl"])
def test_the_keys_of_hive_folders_are_columns(tmp_path, read_on_ranks, kind):
    for user, date, stars in [(7, "2024-01-02", 2), (7, "2024-01-01", 5), (8, "2024-01-01", 3)]:
        path, row = f"user_id={user}/date={date}/part", {"item": 1, "rating": stars}
        write(tmp_path, {path: f"item,rating\n1,{stars}\n" if kind == "csv" else json.dumps(row)})
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist([row]), tmp_path / path)
    assert read_on_ranks(tmp_path, duplicates="latest") == [(7, 1, 2), (8, 1, 3)]


@pytest.mark.parametrize("items", ["1 2 3", "1 2 a-b", "x y a-b"])
def test_parts_go_on_under_the_first_ones_header(tmp_path, read_on_ranks, items):
    edges = [(user, item, 4) for item in items.split() for user in (7, 8)]
    lines = ["item,user,rating\n", *(f"{item},{user},4\n" for user, item, _ in edges)]
    write(tmp_path, {"xaa": "".join(lines[:3]), "xab": "".join(lines[3:5])})
    write(tmp_path, {"xac": "".join(lines[5:])})
    if items == "1 2 a-b":  # the last part may be of another table
        with pytest.raises(GrabiError, match=r"xaa has .*, but .*xac has"):
            read_on_ranks(tmp_path)
    else:
        assert [(u, str(i), stars) for u, i, stars in read_on_ranks(tmp_path)] == sorted(edges)


def test_parts_that_differ_in_their_decimal_mark_are_named(tmp_path, read_on_ranks):
    write(tmp_path, {"a": "user;item;rating\n1;1;2.5\n", "b": "user;item;rating\n2;1;2,5\n"})
    with pytest.raises(GrabiError, match=r"/a has '\.' before decimals, but .*/b has ','"):
        read_on_ranks(tmp_path)


@pytest.mark.parametrize("header", ["", "user,item,rating\n"])
def test_a_folders_layout_is_detected_once(tmp_path, monkeypatch, header):
    write(tmp_path, {f"{n:03}.csv": f"{header}{n},1,3\n{n},2,4\n" for n in range(1, 101)})
    sniff, calls = formats.sniff, []
    monkeypatch.setattr(formats, "sniff", lambda *given: calls.append(1) or sniff(*given))
    assert (len(read(tmp_path)), len(calls)) == (200, 1)


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("% bip positive\n1 2 1 1300000000\n2 2 1 1300000001\n", [(1, 2), (2, 2)]),
        ("% bip positive\n1 2 1\n2 2 3\n", [(1, 2, 1), (2, 2, 3)]),
        ("% sym unweighted\n% 2 3 3\n1 2\n3 3\n", [(1, 2), (2, 1), (3, 3)]),
        ("% bip dynamic\n1 2 +1 10\n1 3 +1 11\n1 2 -1 12\n2 2 1 13\n", [(1, 3), (2, 2)]),
    ],
)
def test_konects_kinds_of_graph(tmp_path, content, edges):
    write(tmp_path, {"out.net": content, "meta.net": "name: Net\ncode: NT\n", "README.net": "Hi"})
    assert read(tmp_path) == edges


@pytest.mark.parametrize(
    "start", ["% bip unweighted\n% 3 2 2\n", "%%MatrixMarket matrix coordinate pattern\n2 2 3\n"]
)
def test_a_file_with_fewer_rows_than_it_says(tmp_path, read_on_ranks, start):
    with pytest.raises(GrabiError, match="has 2 rows, but says it has 3"):
        read_on_ranks(write(tmp_path, {"log": start + "1 1\n2 2\n"}))


def test_a_pair_and_its_mirror_stay_on_one_side_of_a_split(tmp_path):
    rows = "".join(f"{a} {b} 1.5\n" for a in range(1, 31) for b in range(1, a))
    banner = "%%MatrixMarket matrix coordinate real symmetric\n30 30 435\n"
    data = Data(path=str(write(tmp_path, {"log": banner + rows})), holdout=0.2, validation=0.2)
    dataset = load_dataset(data, 0, Group())
    for graph in (dataset.train, dataset.held_out["test"], dataset.held_out["validation"]):
        pairs = {(row["user"], row["item"]) for row in EdgeRows(graph)(slice(None)).to_pylist()}
        assert len(pairs) > 80 and pairs == {pair[::-1] for pair in pairs}


@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.longdouble])
def test_repeats_in_a_sparse_matrix_add_up(dtype):
    matrix = scipy.sparse.coo_array((np.array([1, 2, 5], dtype), ([0, 0, 1], [1, 1, 0])))
    assert read_given(matrix) == [(0, 1, 3), (1, 0, 5)]
    assert matrix.nnz == 3


def test_unusual_columns_of_ids():
    views = pa.DictionaryArray.from_arrays([0, 1], pa.array(["007", "7"], pa.string_view()))
    huge = pa.array([Decimal(2**63 + 1), Decimal(3)], pa.decimal128(20, 0))
    assert read(pa.table({"user": views, "item": huge})) == [("007", 2**63 + 1), ("7", 3)]
    assert read_given(pl.LazyFrame({"user": ["007"], "item": [1]})) == [("007", 1)]


def test_a_list_of_paths_and_a_name_that_is_not_utf_8(tmp_path, read_on_ranks):
    name = os.fsdecode(b"caf\xe9.csv")
    write(tmp_path, {name: "1,2\n", "b.csv": "3,4\n"})
    assert read_given([tmp_path / name, str(tmp_path / "b.csv")]) == [(1, 2), (3, 4)]
    assert read_on_ranks(tmp_path) == [(1, 2), (3, 4)]
    with pytest.raises(GrabiError, match=r"No file matches .*typo"):
        grabi.fit([tmp_path / "b.csv", tmp_path / "typo.csv"])
