"""What only large logs go through, tried on small ones by shrinking the thresholds."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import grabi
from cases import CASES
from grabi.data.readers.plain_rows import plain_cells
from grabi.data.vocabulary import Vocabulary
from grabi.native import grouping, threads
from support import ratings, read, scores


@pytest.fixture
def shrink(monkeypatch):
    def apply():
        monkeypatch.setattr("grabi.data.slabs.SLAB_EDGES", 70)
        monkeypatch.setattr("grabi.data.edges._BLOCK", 33)
        monkeypatch.setattr("grabi.native.grouping._LEAST_SPAN", 8)
        monkeypatch.setattr("grabi.kernels.cpu.runs._LEAST_RUN", 16)
        monkeypatch.setattr("grabi.trainer.algorithms.least_squares.KEPT_TERMS", 1)

    return apply


@given(st.lists(st.integers(0, 6), max_size=200), st.integers(1, 4), st.slices(200))
def test_grouping_is_a_stable_sort_on_any_threads(labels, count, span):
    labels, span = np.array(labels, np.int32), slice(*sorted(span.indices(200)[:2]))
    order, kept = np.argsort(labels, kind="stable"), np.arange(len(labels)) % 3 > 0
    with pytest.MonkeyPatch.context() as patch, threads.limit(count):
        patch.setattr(grouping, "_LEAST_SPAN", 2)
        by_label = grouping.Grouping(labels, 8)
        assert by_label(np.arange(len(labels))).tolist() == order.tolist()
        assert grouping.compressed(order, kept).tolist() == order[kept].tolist()
        span = slice(max(0, span.start), max(0, span.stop))
        assert grouping.rows_of(by_label.starts, span).tolist() == labels[order][span].tolist()
        assert by_label.rows(by_label.starts).tolist() == labels[order][order].tolist()
        lengths = np.diff(grouping.kept_starts(by_label.starts, kept))
        assert lengths.tolist() == np.bincount(labels[order][kept], minlength=8).tolist()


LOGS = {
    "stars": (lambda frame: frame, np.int8),
    "half stars": (lambda frame: frame.assign(rating=frame.rating / 2), np.float16),
    "one odd value": (lambda frame: frame.replace({"rating": {5: 4.9}}), np.float32),
    "repeats": (lambda frame: frame.sample(600, replace=True, random_state=0), np.float32),
}


@pytest.mark.parametrize(
    ("case", "log"),
    [*((case, "stars") for case in CASES), *((a, b) for a in ("als", "ials") for b in [*LOGS][1:])],
)
def test_a_large_log_gives_the_same_model_and_files(case, log, shrink, tmp_path):
    change, kind = LOGS[log]
    edges = change(ratings().to_pandas().sample(frac=1, random_state=0))
    small = grabi.fit(edges, CASES[case][0], holdout=0.2, validation=0.1)
    shrink()
    large = grabi.fit(edges, CASES[case][0], holdout=0.2, validation=0.1, out=tmp_path / "model")

    assert large._trained.seen.graph.edges.values.dtype == kind
    assert (scores(large) == scores(small)).all()
    assert large.summary["data"] == small.summary["data"]
    for part in ("metrics", "baseline"):
        assert large.summary[part] == pytest.approx(small.summary[part])
    assert large.summary["epochs"][-1]["loss"] == pytest.approx(small.summary["epochs"][-1]["loss"])
    assert grabi.load(tmp_path / "model").recommend(because=1) == small.recommend(because=1)


def test_a_large_log_keeps_its_times_and_weights(shrink):
    edges = ratings().to_pandas().sample(900, replace=True, random_state=0)
    edges = edges.assign(time=10**9 + 100 * np.arange(900), event=["view", "buy", "view"] * 300)
    keys = {"weights": {"view": 1, "buy": 4}, "target": "buy", "half_life": "9h", "split": "time"}
    small = grabi.fit(edges, CASES["ials"][0], **keys)
    shrink()
    large = grabi.fit(edges, CASES["ials"][0], **keys)
    assert (scores(large) == scores(small)).all()
    assert large.summary["metrics"] == small.summary["metrics"]


DIGITS = st.text("0123456789", min_size=1, max_size=20)
INTEGERS = st.integers(0, 10**18).map(str)
DECIMALS = st.tuples(st.sampled_from(["", "-"]), st.integers(0, 10**7), st.integers(0, 10**10))
ODD_CELLS = st.sampled_from(
    ["", "007", "-1", "1e3", " 5", "1.2.3", '"7"', "é", ".", "16777217", "9" * 20]
)


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(INTEGERS, DIGITS, INTEGERS, DECIMALS.map("{0[0]}{0[1]}.{0[2]}".format)),
        min_size=1,
    ),
    st.none() | st.tuples(st.integers(0, 3), ODD_CELLS),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_plain_rows_are_parsed_as_arrow_parses_them_or_not_at_all(rows, odd, newline, ended):
    rows = [list(row) for row in rows]
    if odd:
        rows[-1][odd[0]] = odd[1]
    text = newline.join(map(",".join, rows)) + newline * ended
    cells = plain_cells(text.encode(), ",", 4, {"item": 0, "user": 2, "value": 3})
    assert cells or odd or any(len(row[3]) > 18 for row in rows)
    if cells:
        items, _, users, values = zip(*rows, strict=True)
        assert cells["user"].cast("string").to_pylist() == list(users)
        assert cells["item"].cast("string").to_pylist() == list(items)
        assert cells["value"] == pa.array(values).cast("float32")


@pytest.mark.parametrize("value", [None, "none"])
def test_blocks_of_plain_rows_and_of_others_share_their_ids(tmp_path, monkeypatch, value):
    plain = [f"{n % 50},{n % 7},{n % 5}.5" for n in range(350)]
    lines = ["user,item,rating", *plain, "007,1,2", "x,1,3", "7,8,4", *plain, " x ,é,1", *plain]
    (tmp_path / "log.csv").write_text("\n".join(lines + lines), "utf-8")
    expected = read(tmp_path / "log.csv", value=value, duplicates="sum")
    monkeypatch.setattr("grabi.data.readers.text.BLOCK_BYTES", 300)
    monkeypatch.setattr("grabi.data.readers.delimited._WORTH_COMPILING", 1)
    assert read(tmp_path / "log.csv", value=value, duplicates="sum") == expected
    assert len(expected) == 354


@given(st.lists(st.lists(st.integers(-2, 9)) | st.lists(st.text("0123456789é", max_size=20))))
def test_a_vocabulary_gives_each_text_one_code(batches):
    vocabulary = Vocabulary()
    codes = [vocabulary.encode(pa.array(batch)) for batch in batches if batch]
    known = vocabulary.ids().to_pylist()
    assert len(known) == len(set(known))
    assert [known[n] for some in codes for n in some] == [str(one) for b in batches for one in b]
