"""Ids, duplicates, bad rows and splits."""

import gzip
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import grabi
from grabi import GrabiError
from grabi.comm import Group
from grabi.data import directory
from grabi.data.readers import text
from grabi.data.vocabulary import Vocabulary
from support import ratings, read, rows_on_rank, scores

SMALL = grabi.ALS(dim=5, epochs=2)


def file(folder, content, name="edges.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def test_ids_stay_distinct_and_come_back_as_given(tmp_path):
    users = ["007", "7", "NA", "null", "7.0", str(uuid.UUID(int=1)), "é"]
    items = [2**63 - 1, 2**63 - 2, -5, 0, 1, 2, 3]
    lines = "".join(f"{user},{item},1\n" for user, item in zip(users, items, strict=True))
    found = read(file(tmp_path, "user,item,rating\n" + lines))
    assert found == sorted(zip(users, items, [1.0] * 7, strict=True))
    assert read(file(tmp_path, f"{2**64 - 1},1\n3,01\n")) == [(3, "01"), (2**64 - 1, "1")]


def test_a_number_and_its_text_are_one_vertex(tmp_path):
    edges = ratings()
    pyarrow.csv.write_csv(edges, tmp_path / "train.csv")
    pq.write_table(
        edges.cast(edges.schema.set(0, pa.field("user", "string"))), tmp_path / "test.parquet"
    )
    model = grabi.fit(tmp_path / "train.csv", SMALL, test=tmp_path / "test.parquet")
    assert model.predict([19, "19", "019"], 0).tolist() == [*model.predict([19, 19, -1], 0)]
    assert model.predict(19, 0) != model.predict(-1, 0)
    assert model.summary["metrics"] == grabi.fit(edges, SMALL, test=edges).summary["metrics"]


def test_one_log_in_any_container_gives_one_model(tmp_path):
    edges = ratings()
    frame = edges.to_pandas()
    frame.to_csv(tmp_path / "log.csv.gz", index=False)
    frame.to_parquet(tmp_path / "log.parquet")
    matrix = scipy.sparse.csr_array((frame.rating, (frame.user, frame.item)))
    categories = frame.astype({"user": "category", "item": float})
    expected = scores(grabi.fit(edges, SMALL))
    for log in (tmp_path / "log.csv.gz", tmp_path / "log.parquet", frame, categories, matrix):
        assert (scores(grabi.fit(log, SMALL)) == expected).all()


@pytest.mark.parametrize(("policy", "value"), [("mean", 3), ("sum", 9), ("latest", 2)])
def test_duplicates_across_files(tmp_path, on_ranks, policy, value):
    file(tmp_path, "user,item,rating,time\na,x,1,10\nb,x,5,10\na,x,2,30\n", "1.csv")
    file(tmp_path, "user,item,rating,time\na,x,6,20\n", "2.csv")
    found = on_ranks(3, rows_on_rank, str(tmp_path), {"duplicates": policy})
    assert sorted(row for rows in found for row in rows) == [("a", "x", value), ("b", "x", 5)]
    assert grabi.fit(tmp_path, SMALL, duplicates=policy).summary["data"]["duplicates"] == 2


def test_duplicates_can_be_refused_or_counted(tmp_path):
    clicks = file(tmp_path, "user,item\na,x\nb,y\na,x\n")
    assert read(clicks) == [("a", "x"), ("b", "y")]
    assert read(clicks, duplicates="sum") == [("a", "x", 2), ("b", "y", 1)]
    with pytest.raises(GrabiError, match="user 'a' and item 'x'"):
        read(clicks, duplicates="error")


BAD_ROWS = {
    "7,8,": "the value is empty",
    "7,8,NaN": "'NaN' is not a finite number",
    "7,8,1e99": "'1e99' is not a finite number",
    "7,8,good": "'good' is not a finite number",
    ",8,3": "the user id is empty",
    "7,8": "2 fields, not 3",
    "7,8,3,4": "4 fields, not 3",
    f"7,{'8' * 5000},3": "longer than the limit",
}


@pytest.mark.parametrize("line", [2, 3, 150, 203])
@pytest.mark.parametrize("row", BAD_ROWS, ids=lambda row: row[:9])
def test_a_bad_row_is_located_or_skipped(tmp_path, monkeypatch, row, line):
    monkeypatch.setattr(text, "BLOCK_BYTES", 256)
    lines = ["user,item,rating", *(f"{n},{n % 9},3" for n in range(200))]
    lines.insert(100, "")
    lines.insert(line - 1, row)
    path = file(tmp_path, gzip.compress("\n".join(lines).encode()), "log.gz")
    with pytest.raises(GrabiError, match=rf"log.gz, line {line}: .*{BAD_ROWS[row]}"):
        read(path)
    facts = grabi.fit(path, SMALL, bad_rows="skip").summary["data"]
    assert (facts["edges"], facts["skipped"]) == (200, 1)


def test_a_bad_row_on_one_rank_is_every_ranks_error(tmp_path, on_ranks):
    path = file(tmp_path, "".join(f"{n},{n % 9},{'x' if n == 900 else 3}\n" for n in range(1000)))
    with pytest.raises(GrabiError, match="line 901: the value 'x'"):
        on_ranks(4, rows_on_rank, str(path), {})


def test_a_missing_cell_in_a_frame_names_its_row():
    with pytest.raises(GrabiError, match="row 2: the item id is missing"):
        grabi.fit(pd.DataFrame({"user": [1, 2], "item": [1, None], "rating": [3, 4]}))


@pytest.mark.parametrize("content", ["", "\n\n", "user,item,rating\n", "user,item,rating"])
def test_a_file_without_edges(tmp_path, content):
    with pytest.raises(GrabiError, match="holds no edges"):
        read(file(tmp_path, content))


def test_damaged_files_are_named(tmp_path):
    whole = gzip.compress("".join(f"{n},{n * n}\n" for n in range(9000)).encode())
    for content in (whole[: len(whole) // 2], b"PAR1 and no more", bytes(range(256))):
        with pytest.raises(GrabiError, match="broken"):
            read(file(tmp_path, content, "broken"))


@pytest.mark.parametrize("ranks", [3, 4, 6])
def test_ranks_share_out_lines_row_groups_and_files(tmp_path, on_ranks, ranks):
    edges = ratings()
    edges.to_pandas().to_csv(tmp_path / "one.csv", index=False)
    pq.write_table(edges, tmp_path / "one.parquet", row_group_size=50)
    (tmp_path / "parts").mkdir()
    for part in range(4):
        pq.write_table(edges.slice(part * 100, 100), tmp_path / "parts" / f"{part}.parquet")
    (tmp_path / "parts" / "_SUCCESS").write_text("done")
    for path in ("one.csv", "one.parquet", "parts", "p*/*.parquet"):
        found = on_ranks(ranks, rows_on_rank, str(tmp_path / path), {"duplicates": "error"})
        assert sorted(row for rows in found for row in rows) == read(edges)


def test_the_holdout_depends_on_ids_and_seed_alone(fit):
    edges = ratings(200, 50)
    one, many, reseeded = (
        fit(edges, SMALL, holdout=0.2, **keys).summary for keys in ({}, {"ranks": 3}, {"seed": 1})
    )
    assert one["data"]["test_edges"] == pytest.approx(0.2 * len(edges), rel=0.1)
    assert one["data"]["test_edges"] + one["data"]["edges"] == len(edges)
    assert many["data"] == one["data"] != reseeded["data"]
    assert many["metrics"] == pytest.approx(one["metrics"], abs=1e-5)


@given(st.lists(st.lists(st.text(max_size=12), max_size=40), max_size=4))
def test_a_vocabulary_gives_each_id_one_code(batches):
    vocabulary = Vocabulary()
    batches = [*batches, [f"a long id, number {n}" for n in range(700)], *batches]
    codes = [vocabulary.encode(pa.array(batch, pa.large_string())) for batch in batches]
    known = vocabulary.ids().to_pylist()
    assert len(known) == len(set(known))
    assert [[known[code] for code in some] for some in codes] == batches


def test_ids_whose_hashes_collide_stay_apart(monkeypatch):
    monkeypatch.setattr(
        directory, "keys_of", lambda ids: np.array([len(i.as_py()) for i in ids], np.uint64)
    )
    ids = pa.array(["bb", "c", "aa", "a"], pa.large_string())
    found, numbers = directory.Directory.of(Group(), ids, "string")
    assert numbers.tolist() == [3, 1, 2, 0]
    assert found.find(pa.array(["bb", "b", "a", "zzz"], pa.large_string())).tolist() == [
        3,
        -1,
        0,
        -1,
    ]
