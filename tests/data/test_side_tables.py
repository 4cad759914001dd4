"""Lists of ids and tables of titles. A filter never fails open."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grabi
from grabi import GrabiError
from grabi.cli.config import run_jobs
from grabi.data.features import Features
from grabi.data.readers.catalogues import read_ids, read_titles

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
    with pytest.raises(GrabiError, match=r"'1,200' in .*prices may have decimals or thousands"):
        Features.read(str(tmp_path / "prices"), "items")


def test_a_table_whose_last_row_is_cut_short(tmp_path):
    (tmp_path / "titles").write_text("title,item\nUp,5\nCaf")
    assert read_titles(str(tmp_path / "titles")).to_pylist()[0] == {"id": "5", "title": "Up"}
