"""An id is the same however it is spelled, a null is none, and a filter never fails open."""

import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import grabi
from grabi import GrabiError
from grabi.cli import queries
from grabi.cli.config import run_jobs
from grabi.cli.display import Display
from grabi.config.jobs import Recommend
from grabi.config.keys import job_of
from grabi.data import ingest
from grabi.data.readers import text
from support import colours, ratings, read, rows_on_rank

CLICKS = ratings().to_pandas()[["user", "item"]] + np.array([1, 110])
SMALL = grabi.IALS(dim=5, epochs=2)
SPELLINGS = ["{}.0", "{:.18e}", "{}.", "{}.00", "{:.3E}", "{}e0", '"{},0"']


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The same clicks under integers, and under the ids `1.0` that earlier versions stored."""
    folder = tmp_path_factory.mktemp("models")
    grabi.fit(CLICKS, SMALL, out=folder / "model", report=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ingest, "unified", lambda *_: None)
        grabi.fit(CLICKS.astype(float).astype(str), SMALL, out=folder / "floats", report=False)
    return folder


@pytest.fixture(autouse=True)
def model(models, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["grabi"])
    for name in ("model", "floats"):
        Path(name).symlink_to(models / name)
    return grabi.load("model")


def write(name, content):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def log_of(items, name="log.csv", encoding="utf-8"):
    rows = "".join(f"{user},{item}\n" for user, item in enumerate(items))
    return write(name, f"user,item\n{rows}".encode(encoding))


def items_in(source, **keys):
    return [item for _, item in read(source, **keys)]


def recommend_on_rank(world, keys):
    queries.recommend(job_of(Recommend, keys), world, Display(silent=True))


def listed(model="model", ranks=None, **keys):
    """The (user, item) pairs that `grabi recommend` lists for users 1 and 2, as numbers."""
    keys = {"model": model, "users": "1,2", "k": 30, "keep_seen": True, **keys}
    keys |= {"out": "out.csv", "overwrite": True}
    if ranks:  # they have another working folder
        paths = {key: str(Path(v).absolute()) for key, v in keys.items() if Path(str(v)).exists()}
        ranks(2, recommend_on_rank, keys | paths | {"out": str(Path("out.csv").absolute())})
    else:
        run_jobs("recommend", [f"{key}={value}" for key, value in keys.items()])
    found = pd.read_csv("out.csv").sort_values(["user", "rank"])
    return [*zip(found.user, found["item"], strict=True)]


EVERY_PAIR = {(user, item) for user in (1, 2) for item in range(110, 135)}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_whole_numbers_are_one_id_in_any_spelling(spelling):
    log_of([7, 130, -2], "log/monday.csv")
    log_of(map(spelling.format, [7, 130, -2]), "log/tuesday.csv")
    assert items_in("log") == items_in("log/tuesday.csv") == [7, 130, -2]


@pytest.mark.parametrize(
    "items",
    [
        ["007", "7", "0"],
        ["1.0", "1.1", "1.10", "1", "2.0"],
        ["1e5", "100000", "ab12"],
        ["+49170", "49170"],
        ["NULL", "NA", "nan", "Nirvana"],
        [unicodedata.normalize("NFD", "café"), "a\u00a0b"],
    ],
)
def test_other_ids_stay_as_they_are(items):
    assert items_in(log_of(items)) == items


def test_a_word_or_a_leading_zero_does_not_keep_numbers_apart():
    numbers = [*map(str, range(20)), "guest", "007", "1e5"]
    assert items_in(log_of(f"{n}.0" if n in numbers[:20] else n for n in numbers)) == numbers


def test_ids_that_look_the_same_are_one():
    apart = unicodedata.normalize("NFD", "café")
    assert items_in(log_of(["café", apart, "a b", "a\u00a0b"])) == ["café", "café", "a b", "a b"]
    model = grabi.fit({"user": [1, 2], "item": [apart, "tea"]}, SMALL)
    assert model.recommend(1, deny="café", keep_seen=True)["item"].to_pylist() == ["tea"]


@pytest.mark.parametrize("last", ["8", "1.10"])
def test_blocks_files_and_ranks_decide_nothing(on_ranks, monkeypatch, last):
    write("log/1.csv", "user,item\n" + "".join(f"{n},{n}\n" for n in range(30)))
    write(
        "log/2.csv",
        "user,item\n" + "".join(f"{n}.0,{n}.0\n" for n in range(30)) + f"NA,1\n1,{last}",
    )
    whole = read("log")
    assert len(whole) == (31 if last == "8" else 61)
    shares = on_ranks(2, rows_on_rank, str(Path("log").absolute()), {})
    monkeypatch.setattr(text, "BLOCK_BYTES", 32)
    assert sorted(row for rows in shares for row in rows) == read("log") == whole


@pytest.mark.parametrize(("kind", "first"), [("float64", 2**53), ("float32", 2**24)])
def test_floats_too_large_to_be_exact_are_refused(model, kind, first):
    users = (first + np.arange(3)).astype(kind)
    with pytest.raises(GrabiError, match="several ids may have become one"):
        grabi.fit(pd.DataFrame({"user": users, "item": [1, 2, 3]}), SMALL)
    with pytest.raises(GrabiError, match="several ids may have become one"):
        model.recommend(1, deny=["x", users[0]])


@pytest.mark.parametrize("rounded", ["9007199254740994.0", "1.2345678901234568e+18", "1.23457E+11"])
def test_rounded_numbers_in_a_file_are_refused(rounded):
    with pytest.raises(GrabiError, match="is a rounded number"):
        read(log_of([1, rounded]))
    assert items_in(log_of([1, "9007199254740993.00"])) == [1, 2**53 + 1]


@pytest.mark.parametrize(
    ("others", "null"),
    [([5, 6], "NULL"), (["5.0", "6.0"], "nan"), (["a", "b"], "\\N"), (["B00356A192"] * 2, "null")],
)
def test_a_null_is_a_blank_id(others, null):
    log = log_of([*others, null])
    with pytest.raises(GrabiError, match=r"line 4: the item id is .*, which stands for a blank"):
        read(log)
    assert read(log, bad_rows="skip") == read(log_of(others, "clean.csv"))


def test_features_follow_the_rules_for_ids():
    def features(*more):
        rows = "".join(
            f"{item},{n % 2}x\n" for n, item in enumerate([*np.arange(110.0, 137), *more])
        )
        return write("items.csv", f"item,tag\n{rows}")

    model = grabi.fit(CLICKS, SMALL, item_features=features())
    assert model.vectors("items")["id"].to_pylist() == [*range(110, 137)]
    with pytest.raises(GrabiError, match="line 29: the item id is NULL"):
        model.add_items(features("NULL"))


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *(("cp1251", word) for word in ("Книга", "ёж", "Книга Harry Potter")),
        *(("shift_jis", word) for word in ("商品", "本", "りんご", "カメラ")),
        *(("gbk", word) for word in ("商品", "书")),
    ],
)
def test_another_scripts_encoding_is_asked_for(encoding, word):
    items = [f"{word}{n}" for n in range(60)]
    with pytest.raises(GrabiError, match=r"Set data\.encoding"):
        read(log_of(items, encoding=encoding))
    assert items_in("log.csv", encoding=encoding) == items
    assert read(write("log.csv", f"user,item,title\n1,2,{word}\n".encode(encoding))) == [(1, 2)]


@pytest.mark.parametrize("word", ["é", "Größe", "ação", "Þórður", "“Blue” – £5", "äöü", "créée"])
def test_windows_1252_is_read(word, caplog):
    items = [f"{word}{n}" for n in range(60)]
    assert items_in(log_of(items, encoding="cp1252")) == items
    assert "1252" not in "".join(r.message for r in caplog.records if r.levelname == "WARNING")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("name", "spelled"), [("model", "{}.0"), ("floats", "{}"), ("floats", "{}.0")]
)
def test_requests_find_ids_in_any_spelling(on_ranks, ranks, name, spelled):
    def spell(content):
        return content.format(*map(spelled.format, range(200)))

    keys = {"model": name, "ranks": on_ranks if ranks > 1 else None, "users": spell("{1},{2}")}
    pairs = write("pairs.csv", spell("user,item\n{1},{130}\n"))
    assert {*listed(**keys, deny=pairs)} == EVERY_PAIR - {(1, 130)}

    history = write("history.csv", spell("user,item\n{1},{111}\n1,{112}\n"))
    keys |= {"keep_seen": False, "allow": spell("{111},{112},{113},{114}"), "users": spell("{1}")}
    assert listed(**keys, history=history, deny=spell("{114}")) == [(1, 113)]


def test_a_stored_model_keeps_its_ids(model):
    stored = grabi.load("floats")
    assert stored.recommend("2.0", k=1)["user"].to_pylist() == ["2.0"]
    assert stored.recommend(2) == stored.recommend("2.0")
    assert stored.predict(2, 130) == stored.predict("2.0", "130.0") != stored.predict(2, 999)
    assert stored.recommend(2, add=[130.0]) == stored.recommend("2.0", add=["130.0"])
    test = write("test.csv", "user,item\n2.0,134.0\n3.0,133.0\n")
    assert stored.evaluate(test)["test"]["cold_edges"] == 0
    for one, item in ((stored, "130"), (model, "130.0")):
        found = one.recommend(1, allow=[130], keep_seen=True, titles={item: "Up"})
        assert found["title"].to_pylist() == ["Up"]


@pytest.mark.parametrize(
    "content",
    [
        "120.0\n1.3e+02\n",
        "120, 130",
        "blocked\n120\n130\n999\n",
        "120,Up\n130,Heat\n",
        "item,source\n120,law\n130,7\n",
    ],
)
def test_a_file_that_is_understood_bars_its_items(content):
    assert {item for _, item in EVERY_PAIR - {*listed(deny=write("deny", content))}} == {120, 130}


def test_spaces_between_ids_and_a_column_of_row_ids_do_no_harm():
    assert {item for _, item in EVERY_PAIR - {*listed(deny="120, 130,999")}} == {120, 130}
    pairs = write("pairs.csv", "id,customer,sku\n77,1,130\n")
    assert EVERY_PAIR - {*listed(deny=pairs)} == {(1, 130)}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,130\n2,120\n", "several columns"),
        ("who,what\n1,130\n", "several columns"),
        ("id,sku\n111,130\n", "several columns"),
        ("1 130\n120 130\n", "no id of the model, though"),
        ("120\n00130\n", "no id of the model, though"),
        ("Up\nHeat\n", "None of the ids"),
        ("user\n120\n", "must list items"),
        ("user,item\n130,1\n", "users in its column of items"),
        ("user,item\n,130\n", "without a user"),
        ("item,reviewer\n130,ann\n", "names no user"),
    ],
)
def test_a_file_that_is_not_understood_stops_the_job(model, content, cause):
    with pytest.raises(GrabiError, match=cause):
        model.recommend(1, deny=Path(write("deny", content)))


def test_all_ranks_refuse_pairs_without_a_header(on_ranks):
    with pytest.raises(GrabiError, match="several columns"):
        listed(ranks=on_ranks, deny=write("deny", "1,130\n2,120\n"))


def test_ids_that_lost_their_leading_zeros_are_refused():
    model = grabi.fit({"user": [1, 2], "item": ["0104257", "1300854"]}, SMALL)
    with pytest.raises(GrabiError, match="though '0104257' is"):
        model.recommend(1, deny=Path(write("deny", "104257\n1300854\n")))


@pytest.mark.parametrize("deny", ["banned", "999", "120 130", "120;130", "[120,125,130]"])
def test_text_that_is_neither_ids_nor_a_file_is_refused(deny):
    with pytest.raises(GrabiError, match=r"not known yet, list it in a file|though '120' is"):
        listed(deny=deny)


@pytest.mark.parametrize("content", ["banned\n", "998\n999\n", "item\n", ""])
def test_a_file_may_bar_ids_that_are_not_known_yet(model, content):
    assert model.recommend(1, deny=Path(write("deny", content))) == model.recommend(1)


def test_in_python_a_list_is_ids_and_a_lone_string_a_known_id(model):
    assert model.recommend(1, deny=["news/x"]) == model.recommend(1)
    assert model.recommend(2, deny="130") == model.recommend(2, deny=[130])
    for key in ("allow", "deny"):
        for given in ("banned", "120, 130", write("ids.txt", "120\n")):
            with pytest.raises(GrabiError, match="is no id of the model"):
                model.recommend(1, **{key: given})
    with pytest.raises(GrabiError, match="None of the ids in allow"):
        model.recommend(1, allow=Path(write("allow", "998\n999\n")))


def test_titles_of_no_item_are_refused(model):
    with pytest.raises(GrabiError, match="None of the ids in titles"):
        listed(titles=write("titles.csv", "item,title\nx,Up\n"))
    found = model.recommend(1, allow=[120], keep_seen=True, titles={130: "Up"})
    assert found["title"].to_pylist() == [None]


@pytest.mark.parametrize("history", [["new", 999], {"user": [4], "item": [999]}])
def test_a_history_of_unknown_items_leaves_the_trained_vector(model, history):
    found = model.recommend(4, history=history, flag_fallback=True)
    assert found == model.recommend(4, flag_fallback=True)
    assert model.recommend("new", history=["new"], flag_fallback=True)["fallback"][0] == pa.scalar(
        True
    )


@pytest.mark.parametrize(
    "key", ["data.path", "data.item_features", "data.user_features", "titles", "init", "out"]
)
def test_an_empty_path_is_refused(key):
    with pytest.raises(GrabiError, match=f"{key} is empty"):
        run_jobs("train", [f"{key}="])


def test_an_empty_path_is_refused_in_python(model):
    tagged = grabi.fit(colours(), dim=5, epochs=1, item_features={"item": [0, 1], "tag": [*"aa"]})
    for call in (
        grabi.load,
        model.save,
        tagged.add_items,
        model.evaluate,
        lambda p: grabi.fit([p]),
    ):
        with pytest.raises(GrabiError, match="is empty"):
            call("")
