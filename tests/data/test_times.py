"""Times as people write them, with one order of day and month for a whole column."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from grabi import GrabiError
from grabi.config.data import Data
from grabi.data import ids
from grabi.data.readers.dates import TimeParser
from support import read, rows_on_rank

DAY_FIRST = {
    "01/02/2024 10:00 CET": "2024-02-01 09:00",
    "01/02/2024 3 PM": "2024-02-01 15:00",
    "Thu 01/02/2024": "2024-02-01",
    "10:30 01/02/2024": "2024-02-01 10:30",
    "Wed Oct 10 20:19:24 PDT 2018": "2018-10-11 03:19:24",
    "1. 2. 24": "2024-02-01",
    "13/02/24 0001": "2024-02-13 00:01",
    "Wed Oct 10 20:19:24 +0900 2018": "2018-10-10 11:19:24",
    "Wed Oct 10 20:19:24 -0700 2018": "2018-10-11 03:19:24",
    "10/Oct/2000:13:55:36 -0700": "2000-10-10 20:55:36",
    "Sept 3rd, 2020 at 0:30\u202fa.m.": "2020-09-03 00:30",
    "Fri Jan 05 2024 10:00:00 GMT+0100 (CET)": "2024-01-05 09:00",
    "05JAN2024 15h04": "2024-01-05 15:04",
    "20240105T101112Z": "2024-01-05 10:11:12",
    "2024-01-05 10:11:12,25 +05:30": "2024-01-05 04:41:12.25",
    "2024-01-05 24:00": "2024-01-06",
    "2016-12-31T23:59:60Z": "2017-01-01",
    "0001-01-01": "0001-01-01",
    "9999-12-31": "9999-12-31",
}
NO_TIMES = ["Jan 2024", "10:30", "31/02/2024", "01/13/2024", "01/02/2024 10:61", "soon", "", "7"]


def test_each_spelling_gives_its_moment():
    seconds = TimeParser("log", Data(date_order="dmy")).seconds(
        ids.text_of([*DAY_FIRST, *NO_TIMES])
    )
    expected = np.array([*DAY_FIRST.values()], "datetime64[ms]").astype(np.int64) / 1000
    assert dict(zip(DAY_FIRST, seconds, strict=False)) == dict(
        zip(DAY_FIRST, expected, strict=True)
    )
    assert np.isnan(seconds[len(DAY_FIRST) :]).all()


def write(folder, *files):
    """In each file one pair is rated 1, 2 and so on, at the given times."""
    for user, times in enumerate(files):
        rows = "".join(f"{user},1,{n},{time}\n" for n, time in enumerate(times, 1))
        (folder / f"{user}.csv").write_text("user,item,rating,date\n" + rows)
    return str(folder)


@pytest.fixture(params=[1, 2])
def latest(request, on_ranks):
    def run(folder, **keys):
        keys["duplicates"] = "latest"
        if request.param == 1:
            return [rating for *_, rating in read(folder, **keys)]
        found = on_ranks(request.param, rows_on_rank, folder, keys)
        return [rating for *_, rating in sorted(row for rows in found for row in rows)]

    return run


@pytest.mark.parametrize(("telling", "rating"), [("13/01/2024", 1), ("01/13/2024", 2)])
def test_a_date_in_one_file_settles_the_order_of_all(tmp_path, latest, telling, rating):
    assert latest(write(tmp_path, ["01/02/2024", "02/01/2024"], [telling])) == [rating, 1]


def test_each_file_has_its_own_order(tmp_path, latest):
    ambiguous = ["01/02/2024", "02/01/2024"]
    files = [*ambiguous * 12, "13/01/2023"], [*ambiguous * 12, "01/13/2023"]
    assert latest(write(tmp_path, *files)) == [23, 24]
    with pytest.raises(GrabiError, match=r"'01/02/2024' in .*2.csv may start with the day"):
        latest(write(tmp_path, *files, ambiguous))


def test_each_parquet_file_has_its_own_order(tmp_path):
    for user, telling in enumerate(["13/01/2023", "01/13/2023"]):
        rows = {"rating": [1, 2, 3], "date": ["01/02/2024", "02/01/2024", telling]}
        pd.DataFrame({"user": user, "item": 1, **rows}).to_parquet(tmp_path / f"{user}.parquet")
    assert read(tmp_path, duplicates="latest") == [(0, 1, 1), (1, 1, 2)]


def test_a_file_with_both_orders_is_refused_even_if_bad_rows_are_skipped(tmp_path, latest):
    folder = write(tmp_path, ["13/01/2024", "01/02/2024", "01/13/2024"])
    with pytest.raises(GrabiError, match=r"'13/01/2024' in .*0.csv .* '01/13/2024' in .*0.csv"):
        latest(folder, bad_rows="skip")
    assert latest(folder, bad_rows="skip", date_order="dmy") == [2]


def test_dates_that_may_start_with_the_year_raise_a_question(tmp_path, latest):
    folder = write(tmp_path, ["24/02/01", "24/01/13"], ["24/01/14"])
    with pytest.raises(GrabiError, match="may start with the year"):
        latest(folder)
    assert latest(folder, date_order="ymd") == [1, 1]
    assert latest(write(tmp_path, ["01/02/24", "13/01/24"], ["14/01/23"])) == [1, 1]


def test_a_date_that_both_orders_read_alike_needs_no_key(tmp_path):
    assert read(write(tmp_path, ["02/02/2024", "01/01/2024"]), duplicates="latest") == [(0, 1, 1)]


def test_files_may_differ_in_formats_that_have_one_reading(tmp_path, latest):
    files = ["2024-02-01", "2024-01-02"], [1_700_000_001, 1_700_000_000], ["1/2/2024", "13/1/2024"]
    assert latest(write(tmp_path, *files)) == [1, 1, 1]


def test_the_dates_of_hive_folders_settle_their_order(tmp_path):
    for rating, date in enumerate(["01-02-2024", "13-01-2024"], 1):
        (tmp_path / f"date={date}").mkdir()
        (tmp_path / f"date={date}" / "part").write_text(f"user,item,rating\n1,1,{rating}\n")
    assert read(tmp_path, duplicates="latest") == [(1, 1, 1)]


def test_a_number_among_dates_is_bad_in_a_block_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("grabi.data.readers.text.BLOCK_BYTES", 8)
    with pytest.raises(GrabiError, match="line 4: the time '0'"):
        read(write(tmp_path, ["2024-01-01", "2024-01-02", 0]), duplicates="latest")


def test_an_unknown_name_of_a_zone_gives_a_warning(tmp_path, caplog):
    assert read(write(tmp_path, ["2024-01-01 10:00 IST"]), duplicates="latest") == [(0, 1, 1)]
    assert "time zone in '2024-01-01 10:00 IST' is ignored" in caplog.text


@pytest.mark.parametrize("kind", [pa.string(), pa.dictionary(pa.int8(), pa.string())])
def test_text_in_a_frame(kind):
    times = pa.array(["01/02/2024", "13/01/2024"]).cast(kind)
    table = pa.table({"user": [1, 1], "item": [1, 1], "rating": [1, 2], "time": times})
    assert read(table, duplicates="latest") == [(1, 1, 1)]
