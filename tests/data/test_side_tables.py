"""Lists of ids and tables of titles. A filter never fails open."""

import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import grabi
from grabi import GrabiError
from grabi.cli.config import run_jobs
from grabi.config.data import Data
from grabi.data.features import Features
from grabi.data.readers import text
from grabi.data.readers.side_tables import read_ids, read_titles

LISTED = ["apple", "pear", "product", "plum"]
WORDS = [*LISTED, "fig", "lime"]


@pytest.fixture(scope="module")
def model():
    """Users and items have the same names."""
    return grabi.fit({"user": WORDS * 2, "item": WORDS + WORDS[::-1]}, dim=5, epochs=1)


@pytest.fixture
def recommend(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    model.save("model")
    Path("list").write_text("\n".join(LISTED))

    def run(*keys):
        run_jobs("recommend", ["model=model", "keep_seen=true", "out=out.csv", *keys])
        return pd.read_csv(io.BytesIO(Path("out.csv").read_bytes()))

    return run


@pytest.mark.parametrize(
    ("key", "column", "expected"),
    [("deny", "item", WORDS[4:]), ("allow", "item", LISTED), ("users", "user", LISTED)],
)
def test_a_word_in_a_list_is_no_header(recommend, model, key, column, expected):
    assert {*recommend(f"{key}=list")[column]} == {*expected}
    assert {*model.recommend(keep_seen=True, **{key: Path("list")})[column].to_pylist()} == {
        *expected
    }


@pytest.mark.parametrize("key", ["deny", "allow"])
@pytest.mark.parametrize("path", ["blocked.parquet", "lists/typo", "model"])
def test_a_list_that_is_no_file_is_an_error(recommend, key, path):
    with pytest.raises(GrabiError, match=f"No file matches {path}|{path} is neither an id"):
        recommend(f"{key}={path}")


@pytest.mark.parametrize(
    ("deny", "cause"),
    [
        ({1: [318]}, "deny takes ids"),
        ({"apple": ["fig"]}, "deny takes ids"),
        (np.array([True, False]), "a mask of booleans"),
        (Path("lists/typo"), "No file matches"),
    ],
)
def test_what_python_cannot_deny(model, deny, cause):
    with pytest.raises(GrabiError, match=cause):
        model.recommend("apple", deny=deny)


def test_titles_in_shift_jis(recommend):
    Path("titles.csv").write_bytes("item,title\napple,赤いりんご、青い空\n".encode("shift_jis"))
    found = recommend("titles=titles.csv", "data.encoding=shift_jis", "allow=apple")
    assert {*found["title"]} == {"赤いりんご、青い空"}


def test_a_path_is_kept_as_typed(recommend):
    Path("log.csv").write_text("1,2\n3,4\n")
    run_jobs("train", ["data.path=log.csv", "data.holdout=0", "algo.epochs=1", "out=run${seed}"])
    assert Path("run${seed}").is_dir()


@pytest.mark.parametrize(
    "content",
    [
        "5\n17\n",
        "5,17",
        "movieId,\n5,\n17,\n",
        "item\n5\n17\n",
        "Blocked items\n\nmovieId\n5\n17\n",
        "n;item\n1;5\n2;17\n",
        "item,title\n5,Up, Up\n,none\n17,Heat\n",
        '{"item": 5, "why": "old"}\n{"item": 17}\n',
    ],
)
def test_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "list").write_text(content)
    assert read_ids(str(tmp_path / "list"), "item").to_pylist() == ["5", "17"]


@pytest.mark.parametrize(
    "content",
    [
        'movieId,title,genres\n5,"Up, Up",a|b\n17,Café,c\n',
        "5::Up, Up::a|b\n17::Café::c\n",
        "Our films;\n;\nTITLE;ID\nUp, Up;5\n;\nCafé;17\n",
    ],
)
def test_titles_as_people_save_them(tmp_path, content):
    (tmp_path / "titles").write_text(content)
    found = read_titles(str(tmp_path / "titles")).to_pydict()
    assert found == {"id": ["5", "17"], "title": ["Up, Up", "Café"]}


@pytest.mark.parametrize(
    "content",
    [
        "item,tag,weight\n1,a,0.5\n1,b,1200.5\n",
        "item;tag;weight\n1;a;0,5\n1;b;1.200,5\n",
        'item,tag,weight\n1,a,0.5\n1,b,"1,200.5"\n',
        "item,tag,weight,\n1,a,0.5,\n1,b,1200.5,\n",
        "Our tags,,\n,,\nitem,tag,weight\n1,a,0.5\nitem,tag,weight\n1,b,1200.5\n",
    ],
)
def test_features_as_people_save_them(tmp_path, content):
    (tmp_path / "tags").write_text(content)
    found = Features.read(str(tmp_path / "tags"), "items")
    assert (found.names.to_pylist(), found.values.tolist()) == (["=a", "=b"], [0.5, 1200.5])


def test_a_feature_that_may_have_decimals_or_thousands(tmp_path):
    (tmp_path / "prices").write_text("item;price\n1;1,200\n2;15\n")
    with pytest.raises(GrabiError, match=r"'1,200' in .*'price' may have decimals or thousands"):
        Features.read(str(tmp_path / "prices"), "items")
    found = Features.read(str(tmp_path / "prices"), "items", Data(decimal="comma"))
    assert found.numbers[0].tolist() == [[1.2], [15]]


def titles_in(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [tuple(row.values()) for row in read_titles(str(path)).to_pylist()]


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(write, table):
    write(table, sink := io.BytesIO())
    return sink.getvalue()


TITLES = [("5", "Up, Up"), ("6", '"Heroes"'), ("17", "Café")]
TITLED = pa.table({"item": [5, 6, 17], "title": [title for _, title in TITLES]})
TITLES_CSV = 'item,title,genre\n5,"Up, Up",a\n6,"""Heroes""",b\n17,Café,c\n'
TITLES_JSON = "".join(json.dumps(row) + "\n" for row in TITLED.to_pylist())
TITLE_FILES = {
    "short rows": TITLES_CSV.replace(",b\n", "\n"),
    "long rows": TITLES_CSV.replace(",a\n", ",a,,\n"),
    "a space before quotes": 'item, title, genre\n5, "Up, Up"\n6, """Heroes""", "b\nc"\n17, Café\n',
    "a comment": TITLES_CSV.replace("\n6", "\n# six, and more, of them, below\n6"),
    "an open quote": TITLES_CSV.replace(",b\n", ',"b\n'),
    "utf-16": TITLES_CSV.encode("utf-16"),
    "zip": zipped(
        {"README": "Hi", "a.csv": TITLES_CSV.removesuffix("17,Café,c\n"), "b.csv": "17,Café,c\n"}
    ),
    "json": TITLES_JSON,
    "json, mixed": TITLES_JSON.replace('"item": 6, "title"', '"item": "6", "Title"'),
    "parquet": saved(pq.write_table, TITLED),
    "parquet, a name twice": saved(pq.write_table, TITLED.append_column("title", [[*"abc"]])),
    "feather": saved(pyarrow.feather.write_feather, TITLED),
}


@pytest.mark.parametrize("block", [1 << 20, 20])
@pytest.mark.parametrize("form", TITLE_FILES)
def test_a_side_table_in_any_format_of_a_log(tmp_path, monkeypatch, form, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    assert titles_in(tmp_path / "titles", TITLE_FILES[form]) == TITLES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("title,item\nUp,5\nCaf", "line 3: the item id is empty"),
        ("item,title,genre\n1\n\n,Up,a\n", "line 4: the item id is empty"),
        (f"item,title\n1,Up\n{'9' * 5000},Up\n", "line 3: the item id is longer"),
        ("item,title,genre\n1,Up,a\n42,Good, the Bad,Western\n", "line 3: 4 fields, not 3"),
        ('item;title\n1;Up\n2;"The \\"Blue\\" Tale; a story"\n', "line 3: a backslash"),
        ('{"item": 1, "title": "Up"}\n{"title": "Heat"}\n', "line 2: the item id is missing"),
        ('{"5": "Up", "17": "Heat"}', "one JSON object"),
        ("[5, 17]", "not JSON Lines"),
        ("<html>\n<p>Not found, sorry", "a web page"),
        (saved(pq.write_table, pa.table({"item": [1], "title": [{"a": 1}]})), "of type struct"),
    ],
    ids=range(10),
)
def test_a_bad_side_table_names_the_cause(tmp_path, content, cause):
    with pytest.raises(GrabiError, match=f"titles.*{cause}"):
        titles_in(tmp_path / "titles", content)


def test_a_list_of_ids_offers_no_way_to_skip_a_bad_row(tmp_path):
    (tmp_path / "list").write_text(f"item\n1\n{'9' * 5000}\n")
    with pytest.raises(GrabiError, match="line 3: the item id is longer") as error:
        read_ids(str(tmp_path / "list"), "item")
    assert "data." not in str(error.value)


BOOKS = "book_id,goodreads_book_id,isbn,authors,original_title,title\n1,70,4390,Ann,Hoch,Up\n"


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (BOOKS, {}, ("1", "Up")),
        (BOOKS, {"id_column": "ISBN", "title_column": "original_title"}, ("4390", "Hoch")),
        (BOOKS, {"id_column": 1, "title_column": 3}, ("70", "Ann")),
        ("track_id,artist,artist_name,track_name\n1,a,Ann,Up\n", {}, ("1", "Up")),
        ("1,1995,Up\n", {}, ("1", "Up")),
        ("label,code\nUp,a\n", {"id_column": "code"}, ("a", "Up")),
        ('{"item": 1, "about": {"a": 1}, "title": "Up"}\n', {}, ("1", "Up")),
        (
            'item;title\n2;"The \\"Blue\\" Tale; a story"\n',
            {"data": Data(quotes="backslash")},
            ("2", 'The "Blue" Tale; a story'),
        ),
        ('item,title\n1,"Up, Up"\n', {"data": Data(quotes="none")}, ("1", "Up, Up")),
    ],
    ids=range(9),
)
def test_the_columns_of_ids_and_titles(tmp_path, content, keys, expected):
    (tmp_path / "titles").write_text(content)
    assert [*read_titles(str(tmp_path / "titles"), **keys).to_pylist()[0].values()] == [*expected]


def test_keys_name_the_columns_of_titles_and_skip_bad_rows(recommend, capsys):
    Path("titles.csv").write_text("item,title,fruit,label\n1,a,apple,Red\n2,b,,None\n")
    keys = "titles=titles.csv", "titles_id=fruit", "allow=apple", "overwrite=true"
    with pytest.raises(GrabiError, match=r"line 3: the item id is empty.*data\.bad_rows=skip"):
        recommend(*keys)
    assert {*recommend(*keys, "titles_column=3", "data.bad_rows=skip")["title"]} == {"Red"}
    assert "Skipped 1 bad rows of" in capsys.readouterr().err
    with pytest.raises(GrabiError, match="titles_column names the column 'nme', but the table"):
        recommend(*keys, "titles_column=nme", "data.bad_rows=skip")


@pytest.mark.parametrize(
    "titles",
    [
        pd.Series({"apple": "Red"}),
        pd.Series({"apple": "Red"}, name="title").rename_axis("item"),
        pd.DataFrame({"year": [1995], "title": ["Red"]}, ["apple"]),
        {"apple": "Red", "pear": None},
        [("apple", "Red")],
    ],
    ids=range(5),
)
def test_titles_as_python_holds_them(model, titles):
    found = model.recommend("fig", allow=["apple"], keep_seen=True, titles=titles)
    assert found["title"].to_pylist() == ["Red"]


def test_a_missing_id_in_a_frame_of_features_names_its_row():
    with pytest.raises(GrabiError, match="row 2: the item id is missing"):
        Features.read({"item": [1, None], "genre": ["a", "b"]}, "items")


@pytest.mark.parametrize("block", [1 << 20, 20])
def test_json_lines_keep_lists_and_may_leave_out_keys(tmp_path, monkeypatch, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    rows = ['"item": 1, "tags": ["a", "b"]', '"item": 2, "price": 1.5', '"item": "x", "tags": []']
    (tmp_path / "items").write_text("".join(f"{{{row}}}\n" for row in rows))
    found = Features.read(str(tmp_path / "items"), "items")
    assert found.ids.to_pylist() == ["1", "2", "x"]
    assert [*found.names.to_pylist(), *found.number_names] == ["tags=a", "tags=b", "price"]
    np.testing.assert_array_equal(found.numbers_at(slice(None)), [[np.nan], [1.5], [np.nan]])


def test_a_json_key_that_comes_too_late_is_named(tmp_path, caplog):
    rows = '{"item": 1, "title": "Up"}\n' * 1000 + '{"item": 2, "title": "Heat", "year": 1995}'
    assert titles_in(tmp_path / "titles", rows)[-1] == ("2", "Heat")
    assert "Left out the key 'year'" in caplog.text
