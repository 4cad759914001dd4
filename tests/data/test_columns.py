"""Which column is which. A question is for two that are as likely, and differ."""

import numpy as np
import pytest

from grabi import GrabiError
from grabi.config.data import Data
from grabi.data.readers.columns import Columns
from grabi.data.readers.schema import Sample
from support import read

RATED = [(user, item, (user * item) % 5 + 1) for user in (5, 6, 7) for item in (3, 1, 2)]
CLICKED = [edge[:2] for edge in RATED]


def write(path, header, pattern):
    """`n` numbers the rows, and `t` is a Unix time."""
    rows = [
        pattern.format(u=u, i=i, r=r, n=n, t=1_600_000_000 + 7 * n)
        for n, (u, i, r) in enumerate(RATED)
    ]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize(
    ("header", "pattern", "edges"),
    [
        ("Source,Target,Type,Id,Weight", "{u},{i},Directed,{n},{r}", RATED),
        ("src,dst,edge_id", "{u},{i},{n}", CLICKED),
        ("account,product,order_id", "{u},{i},{n}", CLICKED),
        ("customer_id,product_id,sku,quantity", "{u},{i},s{i},{r}", RATED),
        ("user,item,overall,note", "{u},{i},{r},fine", RATED),
        ("user,event,rating", "{u},{i},{r}", RATED),
        ("Unnamed: 0,user,item", "{n},{u},{i}", CLICKED),
        ("user,item,price", "{u},{i},{i}000", CLICKED),
        ("", "{u},{i},true,{r}", RATED),
    ],
)
def test_no_question_is_needed(tmp_path, header, pattern, edges):
    assert read(write(tmp_path / "log", header, pattern)) == sorted(edges)


@pytest.mark.parametrize("first", ["{n},{u},{i},{r}", "{t},{u},{i},{r}"])
def test_half_an_answer_never_makes_ids_of_row_numbers_or_times(tmp_path, first):
    path = write(tmp_path / "log", "", first)
    with pytest.raises(GrabiError, match=r"Set data\.item .* Column 0 looks like"):
        read(path, user=1)
    assert read(path, user=1, item=2) == sorted(RATED)


def test_no_cell_is_sampled_when_the_names_decide():
    sample = Sample("log", ["rating", "user", "item"], 3, 9, pytest.fail, {})
    assert Columns(sample, Data()).positions == {"user": 1, "item": 2, "value": 0}


def test_a_folders_key_does_not_displace_the_files_ids(tmp_path):
    write(tmp_path / "source=web" / "log", "", "{u},{i}")
    assert read(tmp_path) == sorted(CLICKED)
    (tmp_path / "source=web").rename(tmp_path / "customer=acme")
    with pytest.raises(GrabiError, match=r"Set data\.user"):
        read(tmp_path)
    assert read(tmp_path, user=0) == sorted(CLICKED)


def test_libfms_rating_is_not_taken_for_the_user(tmp_path):
    path = write(tmp_path / "log", "", "{r} {u}:1 1{i}:1")
    with pytest.raises(GrabiError, match=r"libFM.*data\.value=0 data\.user=1 data\.item=2"):
        read(path)
    expected = sorted((f"{user}:1", f"1{item}:1", rating) for user, item, rating in RATED)
    assert read(path, value=0, user=1, item=2) == expected


def test_many_numbers_without_a_header_are_not_taken_for_triples(tmp_path):
    path = write(tmp_path / "log", "", "{u} {i} {r}" + " {i}" * 10)
    with pytest.raises(GrabiError, match=r"Set data\.user and data\.item to one of 0 to 12"):
        read(path)
    assert read(path, user=0, item=1) == sorted(RATED)


def test_what_savetxt_writes_gives_whole_ids(tmp_path):
    np.savetxt(tmp_path / "log", RATED)
    assert [(repr(user), repr(item)) for user, item, _ in read(tmp_path / "log")] == [
        (repr(user), repr(item)) for user, item in sorted(CLICKED)
    ]


def test_utf_8_that_speaks_of_another_charset_stays_utf_8(tmp_path):
    (tmp_path / "log").write_bytes("user,item\n1,a?charset=windows-1252\n2,café\n".encode())
    assert read(tmp_path / "log") == [(1, "a?charset=windows-1252"), (2, "café")]
