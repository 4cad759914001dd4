"""Times as instants: units, zones, stray dates, and what a model remembers of them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import grabi
from grabi import GrabiError
from grabi.comm import Group
from grabi.config.data import Data
from grabi.data.dataset import load_dataset, read_graph
from grabi.data.stored import EdgeRows
from support import colours, read

DAY = 86_400
SMALL = grabi.IALS(dim=5, epochs=3, alpha=3, reg=1)
#: 720 clicks over the 120 days from 1 November 2023.
LOG = colours().assign(time=1_698_796_800 + DAY * np.random.default_rng(0).integers(0, 120, 720))


def dates_of(seconds, zone="UTC"):
    return pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(zone)


def formatted(pattern, zone="UTC"):
    return lambda seconds: dates_of(seconds, zone).dt.strftime(pattern)


NUMBERS = {
    "s": lambda seconds: seconds,
    "ms": lambda seconds: seconds * 10**3,
    "us": lambda seconds: seconds * 10**6,
    "ns": lambda seconds: seconds * 10**9,
    "yyyymmdd": lambda seconds: formatted("%Y%m%d")(seconds).astype(int),
    "days": lambda seconds: seconds / DAY + 25_569,
}


def as_source(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def split(frame, world=None, **keys):
    source = as_source(frame) if isinstance(frame, pd.DataFrame) else str(frame)
    return load_dataset(Data(**keys), 0, world or Group(), source)


def weights_on_rank(world, frame, keys):
    graph = read_graph(as_source(frame), Data(**keys), world)
    rows = EdgeRows(graph)(slice(None)).to_pylist()
    return {(row["user"], row["item"]): row["weight"] for row in rows}


def weights(frame, **keys):
    return weights_on_rank(Group(), frame, keys)


def later_rows(world, frame, keys):
    return split(frame, world, **keys).facts.test_edges


ZONES = ["UTC", "Asia/Tokyo", "America/St_Johns", "Europe/Berlin"]
WRITERS = [
    *(NUMBERS[unit] for unit in ("s", "ms", "us", "ns", "days")),
    lambda seconds: seconds * 1000.0,
    *(lambda seconds, zone=zone: dates_of(seconds, zone) for zone in ZONES),
    *(
        formatted(pattern, zone)
        for pattern in ("%Y-%m-%dT%H:%M:%S%z", "%a %b %d %H:%M:%S %z %Y", "%d/%b/%Y:%H:%M:%S %z")
        for zone in ZONES[1:]
    ),
    *(formatted("%a, %d %b %Y %H:%M:%S %Z", zone) for zone in ("Europe/Berlin", "Asia/Tokyo")),
    *map(formatted, ("%Y%m%d%H%M%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p")),
    *map(formatted, ("%H:%M:%S %d/%m/%Y", "%B %d, %Y %H:%M:%S", "%Y-%m-%d %H:%M:%S")),
]


@settings(max_examples=60)
@given(
    st.lists(st.integers(631_152_000, 2_100_000_000), min_size=2, max_size=8, unique=True),
    st.sampled_from(range(len(WRITERS))),
    st.sampled_from(["frame", "csv", "parquet", "jsonl"]),
)
def test_a_column_gives_its_instants_or_a_question(tmp_path_factory, seconds, writer, kind):
    times = WRITERS[writer](pd.Series(seconds))
    frame = pd.DataFrame({"user": 1, "item": range(len(seconds)), "time": times})
    path = tmp_path_factory.getbasetemp() / f"instants.{kind}"
    {
        "frame": lambda _: None,
        "csv": lambda path: frame.to_csv(path, index=False),
        "parquet": frame.to_parquet,
        "jsonl": lambda path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    }[kind](path)
    try:
        graph = split(frame if kind == "frame" else path, half_life="30y", holdout=0).train
    except GrabiError as question:
        is_days = WRITERS[writer] is NUMBERS["days"]
        assert ("data.time_unit" if is_days else "data.date_order") in str(question)
        assert is_days or "/" in times[0]
        return
    found = EdgeRows(graph)(slice(None)).sort_by("item")["time"]
    np.testing.assert_allclose(found, seconds, rtol=0, atol=1e-3)


@pytest.mark.parametrize("unit", NUMBERS)
def test_numbers_are_split_and_decayed_as_their_dates(unit):
    log = LOG.assign(time=NUMBERS[unit](LOG.time))
    keys = {"time_unit": unit} if unit == "days" else {}
    assert weights(log, half_life="30d", **keys) == weights(LOG, half_life="30d")
    own = NUMBERS[unit](pd.Series([1_704_067_200]))[0]
    for moment in ("2024-01-01", 20240101, 1_704_067_200, own):
        dataset = split(log, split_at=moment, **keys)
        assert dataset.facts.test_edges == (LOG.time > 1_704_067_200).sum()
    assert dataset.data.time_unit == unit


@pytest.mark.parametrize("times", [NUMBERS["days"](LOG.time), (LOG.time - LOG.time.min()) * 1000])
def test_an_unknown_unit_raises_a_question_only_if_dates_are_needed(times):
    log = LOG.assign(time=times)
    for keys in ({"half_life": "30d"}, {"split_at": "2400-01-01"}):
        with pytest.raises(GrabiError, match=r"needs dates.* Set data\.time_unit"):
            split(log, **keys)
    assert split(log, split_at=times.median()).facts.test_edges == (times > times.median()).sum()
    for rule in ("time", "last"):
        assert later_rows(None, log, {"split": rule}) == later_rows(None, LOG, {"split": rule})


def test_seconds_from_the_start_need_no_key():
    log = LOG.assign(time=LOG.time - LOG.time.min())
    assert weights(log, half_life="30d") == weights(LOG, half_life="30d")


def test_the_unit_may_show_only_after_the_first_rows():
    log = LOG.assign(time=np.where(LOG.index < 300, 0, LOG.time * 1000))
    assert split(log, half_life="30d").data.time_unit == "ms"


@pytest.mark.parametrize(("unit", "odd"), [("s", "ms"), ("ms", "s"), ("yyyymmdd", "s")])
def test_a_row_in_another_unit_is_named(unit, odd):
    log = LOG.assign(time=NUMBERS[unit](LOG.time).mask(LOG.index == 500, NUMBERS[odd](LOG.time)))
    with pytest.raises(GrabiError, match=rf"row 501: .*data\.time_unit={unit}"):
        split(log, half_life="30d")
    assert split(log, split="time").facts.rows == 720


@pytest.mark.parametrize("is_relative", [False, True])
def test_a_model_reads_times_in_its_logs_unit(tmp_path, is_relative):
    log = LOG.assign(time=(LOG.time - is_relative * (LOG.time.min() - 10 * DAY)) * 1000)
    keys = {"time_unit": "ms"} if is_relative else {}
    grabi.fit(log, SMALL, half_life="30d", **keys).save(tmp_path / "model")
    model = grabi.load(tmp_path / "model")
    assert model._trained.recipe.keys["data.time_unit"] == "ms"
    mine = (LOG.user == 3) & (LOG.time < LOG.time.min() + 35 * DAY)  # relative ms look like s here
    expected = grabi.fit(LOG, SMALL, half_life="30d").recommend(history=LOG[mine])["score"]
    for history in [log[mine]] if is_relative else [log[mine], LOG[mine]]:
        np.testing.assert_allclose(model.recommend(history=history)["score"], expected, atol=1e-5)


def test_a_model_remembers_the_order_of_its_dates():
    model = grabi.fit(LOG.assign(time=formatted("%d/%m/%Y")(LOG.time)), SMALL, half_life="30d")
    spellings = ("01/12/2023", "2023-12-01")
    rows = (pd.DataFrame({"user": [3], "item": [6], "time": [date]}) for date in spellings)
    assert model.recommend(history=next(rows)) == model.recommend(history=next(rows))


def with_stray(log, date):
    return pd.concat([log, pd.DataFrame({"user": [3], "item": [1], "time": [date]})])


@pytest.mark.parametrize("date", ["2100-01-01", "9999-12-31", "2024-06-01", "0001-01-01"])
def test_a_stray_date_moves_no_other_weight(on_ranks, caplog, date):
    log, keys = with_stray(LOG.assign(time=formatted("%F")(LOG.time)), date), {"half_life": "30d"}
    found = weights(log, **keys)
    assert (f"1 row is dated {date}" in caplog.text) == (date > "2000")
    parts = on_ranks(2, weights_on_rank, log, keys)
    assert parts[0] | parts[1] == found
    assert found.pop((3, 1)) == (1 if date > "2000" else 2**-20)
    assert found == weights(LOG, **keys)


def test_stray_dates_do_not_stretch_the_span_that_tune_searches():
    facts = split(with_stray(with_stray(LOG, 0), 4 * 10**9), keep_times=True, holdout=0).facts
    assert (facts.first_time, facts.last_time) == (LOG.time.min(), LOG.time.max())


def test_a_huge_number_leaves_the_others_in_order():
    huge, late = (split(with_stray(LOG, time), split="time").facts for time in (1e30, 4e9))
    assert huge == late and huge.test_edges > 60


def test_a_stray_date_among_test_rows_moves_no_weight_when_they_are_put_back():
    whole = split(with_stray(LOG, 4 * 10**9), half_life="30d", split="time").whole()
    expected = [*weights(LOG, half_life="30d").values(), 1]
    np.testing.assert_allclose(np.sort(whole.train.edges.weights), sorted(expected), rtol=1e-6)
    assert whole.facts.last_time == LOG.time.max()


def test_a_stray_date_in_a_history_counts_as_the_newest():
    model, mine = grabi.fit(LOG, SMALL, half_life="30d"), LOG[LOG.user == 3]
    stray, newest = (with_stray(mine, date) for date in (4 * 10**9, LOG.time.max()))
    assert model.recommend(history=stray) == model.recommend(history=newest)


HOURS = pd.Series(1_701_388_800 + 3600 * 7 * np.arange(720))  # December 2023 to June 2024


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles"])
@pytest.mark.parametrize("form", [None, "%F %T%z", "%a %b %d %T %z %Y", "%F %T %Z"])
def test_split_at_is_on_the_columns_own_clock(zone, form):
    dates = dates_of(HOURS, zone)
    log = LOG.assign(time=dates.dt.strftime(form) if form else dates)
    # The first two fall on a row, and the others just before one.
    clock = dates.dt.tz_localize(None)
    moments = [clock[9], clock[700], *(clock[n] - pd.Timedelta("1s") for n in (9, 700))]
    found = [later_rows(None, log, {"split_at": moment}) for moment in moments]
    assert found == [710, 19, 711, 20]
    assert later_rows(None, log, {"split_at": dates_of(HOURS)[9]}) == 710


def test_ranks_agree_on_the_columns_midnight(on_ranks):
    dates = dates_of(HOURS, "Asia/Tokyo")
    expected = (dates > pd.Timestamp("2024-01-01", tz="Asia/Tokyo")).sum()
    assert expected != (HOURS > 1_704_067_200).sum()
    for times in (dates, dates.astype(str)):
        log = LOG.assign(time=times)
        assert on_ranks(2, later_rows, log, {"split_at": "2024-01-01"}) == [expected] * 2


def test_a_log_from_several_zones_is_split_by_utc():
    east, west = (formatted("%F %T%z", zone)(HOURS) for zone in ("Asia/Tokyo", "Etc/GMT+8"))
    log = LOG.assign(time=east.where(LOG.index % 2 == 0, west))
    assert later_rows(None, log, {"split_at": "2024-01-01"}) == (HOURS > 1_704_067_200).sum()


def test_sparks_timestamps_reach_the_year_9999(tmp_path):
    times = np.array(["2024-01-01", "9999-12-31"], "datetime64[us]")
    table = pa.table({"user": [1, 1], "item": [1, 2], "time": times})
    pq.write_table(
        table, tmp_path / "log", use_deprecated_int96_timestamps=True, store_schema=False
    )
    found = read_graph(str(tmp_path / "log"), Data(keep_times=True), Group()).edges.times
    assert sorted(found) == times.astype("datetime64[s]").astype(int).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "user,item,date\n1,2,01/02/2024\n3,4,02/01/2024\n",
        "user,item,date\n1,2,2024-01-01\n3,4,\n",
        "user,item,day,month,year\n1,2,1,1,2024\n3,4,1,1,2024\n",
        "user,item,day\n1,2,Monday\n3,4,Friday\n",
        "user,item,time,time\n1,2,5,5\n3,4,6,6\n",
        "user,item\n1,2\n3,4\n",
    ],
)
def test_keeping_times_needs_no_key(tmp_path, caplog, text):
    (tmp_path / "log").write_text(text)
    assert read(tmp_path / "log", keep_times=True, value="none") == [(1, 2), (3, 4)]
    assert ("Going on without the times" in caplog.text) == ("user,item," in text)


def test_keeping_times_does_not_skip_a_whole_log():
    facts = split(LOG.assign(time="noon"), keep_times=True, bad_rows="skip", holdout=0).facts
    assert (facts.edges, facts.last_time) == (720, None)


def test_a_history_needs_no_key_for_times_that_nothing_depends_on():
    model, mine = grabi.fit(LOG, SMALL, keep_times=True), LOG[LOG.user == 3]
    assert model.recommend(history=mine.assign(time="01/02/2024")) == model.recommend(history=mine)
