"""Files as people really save them: the clean file's edges, or a message that names the cause."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import grabi
from grabi import GrabiError
from grabi.data.readers import text
from support import read, scores

EDGES = [("anaïs", 10, 4.5), ("bob", 10, 3.0), ("bob", 20, 1.25), ("zoë", 30, 5.0)]
CLEAN = "user,item,rating\n" + "".join(f"{u},{i},{r}\n" for u, i, r in EDGES)
BODY = CLEAN.partition("\n")[2]
JSON = "".join(
    json.dumps({"user": u, "item": i, "rating": r}, ensure_ascii=False) + "\n" for u, i, r in EDGES
)


def lines(pattern, header):
    return (
        header + "\n" + "".join(pattern.format(*edge, n=n) + "\n" for n, edge in enumerate(EDGES))
    )


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def file(folder, content):
    (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "log"


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "colons": BODY.replace(",", "::"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": BODY.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lines('{},{},"{}"', "user,item,rating").replace(".", ","),
    "quoted": lines('"{}", "{}", "{}"', '"user", "item", "rating"'),
    "no header": BODY,
    "no last break": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": "\ufeff" + CLEAN,
    "bom, no header": "\ufeff" + BODY,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "title": "Ratings export\nMade on 1 May, 2024\n\n" + CLEAN,
    "padded title": "My ratings,,\n,,\n" + CLEAN,
    "comments": "# from the shop\n" + BODY,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\nbob", "\n\n,,\n  \nbob") + ",,\n",
    "repeated header": CLEAN.replace("\nzoë", "\nuser,item,rating\nzoë"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "letter case": "USER ID,Item_Id,Rating\n" + BODY,
    "other names": "who,what,how much\n" + BODY,
    "other order": lines("{2},{1},2024-01-0{n},{0}", "stars,movieId,date,customer"),
    "pandas' numbered columns": lines("{n},{},{},{}", ",0,1,2"),
    "another language": lines("{1};{0};{2}", "Artikel;Kunde;Note"),
    "markdown": lines("|{}|{}|{}|", "|user|item|rating|\n|---|:-:|---|"),
    "index column": lines("{n},{},{},{}", ",user,item,rating"),
    "line breaks in a field": lines('{},{},"one\n2,3,4\n""five""",{}', "user,item,review,rating"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"a/README": "Hello, you", "a/log.csv": CLEAN, "__MACOSX/a": "\0"}),
    "a space before quotes": lines('{}, {}, "a, b", {}', "user, item, review, rating"),
    "utf-8 that speaks of another charset": "# charset=windows-1252\n" + CLEAN,
    "json": JSON,
    "json, crlf and gaps": JSON.replace("\n", "\r\n\r\n"),
    "json, utf-16": JSON.encode("utf-16"),
    "json, mixed": JSON.replace('"item": 20', '"ITEM": "20"')
    .replace("3.0", '"3"')
    .replace("30", "30.0"),
}


@pytest.mark.parametrize("block", [1 << 20, 40])
@pytest.mark.parametrize("form", FORMS)
def test_gives_the_clean_files_edges(tmp_path, monkeypatch, form, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    assert read(file(tmp_path, FORMS[form]), duplicates="error") == EDGES


@pytest.mark.parametrize(
    ("content", "cause", "cure", "expected"),
    [
        (
            "a,b\nc,d\n",
            "names the columns or is an edge",
            {"header": False},
            [("a", "b"), ("c", "d")],
        ),
        ("0,1,2\n5,6,7\n", "names the columns or is an edge", {"header": True}, [(5, 6, 7)]),
        ("user;item;n\n1;2;1.234\n", "decimals or thousands", {"decimal": "comma"}, [(1, 2, 1234)]),
        (
            'user,item,n\n1,2,"1,250"\n',
            "decimals or thousands",
            {"decimal": "comma"},
            [(1, 2, 1.25)],
        ),
        ("user,item,a,b\n1,2,3,4\n", "holds the values", {"value": "b"}, [(1, 2, 4)]),
        ("p,q,s,stars\n1,2,3,4\n", "holds the users", {"user": "Q", "item": 2}, [(2, 3, 4)]),
        (
            "1 5 6\n2 7\n3 8 9\n",
            "line 2: 2 fields, not 3",
            {"format": "adjacency"},
            [(1, 5), (1, 6), (2, 7), (3, 8), (3, 9)],
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_a_key_settles_it(
    tmp_path, content, cause, cure, expected
):
    with pytest.raises(GrabiError, match=cause):
        read(file(tmp_path, content))
    assert read(file(tmp_path, content), **cure) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("user,item,rating\n1,2,\n", "line 2: the value is empty"),
        ('[{"user": 1, "item": 2}]', "not JSON Lines"),
        (JSON + "{broken\n", "line 5: this is not a JSON object"),
        (JSON + '{"user": "x", "item": 1}\n', "line 5: the value is empty"),
        (zipped({"[Content_Types].xml": ""}), "Save it as CSV"),
        (
            zipped({"a.csv": CLEAN, "b.csv": "movie,title\n1,Up\n"}),
            "a.csv has values, but .*b.csv has no values",
        ),
        (zipped({"a.csv": CLEAN})[:60], "Cannot unpack"),
        (
            "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 5\n",
            "has 1 rows, but says it has 3",
        ),
        ("%%MatrixMarket matrix array real general\n2 1\n1\n2\n", "cannot read: array"),
        ("7:\n1,5,2005-01-01\n2,x,2005-01-01\n", "line 3: the value 'x'"),
        ("1,2,3\n" * 9 + "9" * (1 << 25), "longer than the limit of 16 MiB"),
    ],
    ids=range(11),
)
def test_what_cannot_be_read_says_why(tmp_path, content, cause):
    with pytest.raises(GrabiError, match=cause):
        read(file(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "%%MatrixMarket matrix coordinate pattern symmetric\n% c\n2 2 2\n1 1\n2 1\n",
            [(1, 1), (1, 2), (2, 1)],
        ),
        ("2\n3\n2\n1 3 7\n2 1 1\n", [(1, 3, 7), (2, 1, 1)]),
        ("% bip unweighted\n% 2 2 2\n1 2 1 1300000000\n2 1 1 1300000001\n", [(1, 2), (2, 1)]),
        (
            "7:\n1,5,2005-01-01\n8:\n1,3,2005-01-02\n2,4,2005-01-02\n",
            [(1, 7, 5), (1, 8, 3), (2, 8, 4)],
        ),
        (",user,item\n0,5,6\n1,7,8\n", [(5, 6), (7, 8)]),
        ("1,2,20240101\n", [(1, 2)]),
        ("1,2,1300000000\n3,4,1300000005\n", [(1, 2), (3, 4)]),
        ('user,item,plays\n1,2,"1,234.5"\n', [(1, 2, 1234.5)]),
    ],
)
def test_other_formats(tmp_path, monkeypatch, content, expected):
    monkeypatch.setattr(text, "BLOCK_BYTES", 20)
    assert read(file(tmp_path, content)) == expected


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M",
        "%d.%m.%y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%B %d, %Y %I:%M:%S %p",
        "%a, %d %b %Y %H:%M:%S +0100", "%s",
    ],
)  # fmt: skip
def test_dates_in_any_spelling_keep_their_order(tmp_path, spelling):
    moments = pd.to_datetime(
        [
            "2023-12-31 23:00",
            "2024-01-13 00:30",
            "2024-01-13 11:00",
            "2024-01-13 12:15",
            "2024-01-13 13:00",
            "2024-02-01 01:00",
        ]
    )
    rows = [
        f'{pair},1,{n},"{moments[n]:{spelling}}"\n' for pair in range(5) for n in (pair + 1, pair)
    ]
    path = file(tmp_path, "user,item,rating,date\n" + "".join(rows))
    assert read(path, duplicates="latest") == [(pair, 1, pair + 1) for pair in range(5)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda b: pa.compress(b, "zstd", True)])
@pytest.mark.parametrize("members", [2, 30])
def test_a_tar_is_scanned_once(tmp_path, monkeypatch, pack, members):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for user in reversed(range(members)):
            entry, content = tarfile.TarInfo(f"{user}.csv"), b"user,item\n%d,1\n" % user
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    scan, scans = tarfile.TarFile.__iter__, []
    monkeypatch.setattr(tarfile.TarFile, "__iter__", lambda tar: scans.append(1) or scan(tar))
    assert read(file(tmp_path, pack(buffer.getvalue()))) == [(user, 1) for user in range(members)]
    assert len(scans) == 1


def test_quotes_that_are_part_of_an_id_stay(tmp_path):
    content = 'user,item\n"""a""",x y\na,x y\n'
    assert read(file(tmp_path, content)) == [('"a"', "x y"), ("a", "x y")]


def test_an_ambiguous_date_matters_only_if_times_are_used(tmp_path):
    path = file(tmp_path, "user,item,rating,date\n1,1,1,01/02/2024\n1,1,2,02/01/2024\n")
    assert read(path) == [(1, 1, 1.5)]
    with pytest.raises(GrabiError, match=r"'01/02/2024' .* data.date_order"):
        read(path, duplicates="latest")
    assert [
        read(path, duplicates="latest", date_order=order)[0][2] for order in ("dmy", "mdy")
    ] == [1, 2]


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia", "polars"])
def test_every_container(kind):
    values, algo = np.arange(12.0).reshape(3, 4) % 5, grabi.ALS(dim=5, epochs=1)
    users, items = np.nonzero(values)
    columns = {"user": users, "item": items, "rating": values[users, items]}
    given = (
        pl.DataFrame(columns)
        if kind == "polars"
        else scipy.sparse.csr_matrix(values).asformat(kind)
    )
    if kind == "bsr":
        given = given.tobsr(blocksize=(3, 2))
    assert (scores(grabi.fit(given, algo)) == scores(grabi.fit(pd.DataFrame(columns), algo))).all()


PUBLIC = {
    "ml-100k/u.data.gz": (943, 1682, 100_000, True),
    "ml-100k/ml-100k.inter.gz": (943, 1682, 100_000, True),
    "ml-100k/ml.mtx.gz": (943, 1682, 100_000, True),
    "movietweetings/ratings.dat.gz": (16_554, 10_506, 100_000, True),
    "graphs/dblp.csv.gz": (91_266, 108_484, 321_004, False),
    "graphs/walmart.csv.gz": (69_906, 88_860, 460_630, False),
    "formats/out.moreno_crime_crime": (829, 551, 1476, False),
    "formats/out.unicodelang": (254, 614, 1255, True),
    "formats/docword.kos.txt.gz": (3430, 6906, 353_160, True),
    "formats/user_artists.dat.gz": (1892, 17_632, 92_834, True),
    "formats/gowalla-adjacency.txt.gz": (29_858, 38_546, 217_242, False),
    "formats/netflix": (None, 7, 252, True),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_files_train_with_a_path_alone(data, name):
    facts = grabi.fit(data / name, **{"algo.epochs": 1}).summary["data"]
    users, *rest = PUBLIC[name]
    assert [facts["items"], facts["edges"], facts["has_values"]] == rest
    assert users in (None, facts["users"])


def test_the_three_movielens_files_give_one_model(data):
    first, *others = (scores(grabi.fit(data / name)) for name in list(PUBLIC)[:3])
    assert all((first == other).all() for other in others)
