"""Quality on public data sets, beside what other tools reach on them."""

import pandas
import pyarrow.csv
import pyarrow.parquet
import pytest
import scipy.sparse
from scipy.sparse.linalg import svds

import grabi
from support import rms, scores


@pytest.fixture(scope="module")
def tables(data):
    return [pyarrow.csv.read_csv(data / "ml-1m" / f"{part}.csv.gz") for part in ("train", "test")]


@pytest.fixture(scope="module")
def movielens(tables, fit, tmp_path_factory):
    return trainer_on(tables, fit, tmp_path_factory.mktemp("ml-1m"))


@pytest.fixture(scope="module")
def quarter_of_movielens(tables, fit, tmp_path_factory):
    some = [table.filter(table["user"].to_numpy() % 4 == 0) for table in tables]
    return trainer_on(some, fit, tmp_path_factory.mktemp("quarter"))


def trainer_on(tables, fit, folder):
    """Return a function that trains, and gives the metrics, predictions and true test ratings."""
    train, test = paths = folder / "train", folder / "test"
    for table, path in zip(tables, paths, strict=True):
        # Ranks share the reading of row groups, but not of gzip.
        pyarrow.parquet.write_table(table, path, row_group_size=50_000)
    pairs, done = pyarrow.parquet.read_table(test), {}

    def remembered(algo, **keys):
        if (key := repr((algo, keys))) not in done:
            done[key] = run(algo, **keys)
        return done[key]

    def run(algo, **keys):
        model = fit(train, algo, test=test, **keys)
        return (
            model.summary["metrics"],
            model.predict(pairs["user"], pairs["item"]),
            pairs["rating"].to_numpy(),
        )

    return remembered


def test_als_reaches_its_rmse(movielens):
    metrics, predicted, actual = movielens(grabi.ALS(dim=32), ranks=4, layers=2)
    assert metrics["rmse"] <= 0.848
    assert metrics["rmse"] == pytest.approx(rms(predicted - actual))
    assert metrics["mae"] == pytest.approx(abs(predicted - actual).mean())


@pytest.mark.parametrize(
    ("dim", "layers", "shards"), [(32, 1, 4), (32, 2, 2), (32, 4, 1), (32, 2, 3), (33, 2, 3)]
)
def test_als_predicts_alike_on_any_layout(movielens, dim, layers, shards):
    _, one, _ = movielens(grabi.ALS(dim=dim))
    _, many, _ = movielens(grabi.ALS(dim=dim), ranks=layers * shards, layers=layers)
    assert rms(one - many) < 0.001


@pytest.mark.parametrize(
    ("algo", "bound"),
    [(grabi.SGD(), 0.846), (grabi.SGD(nonnegative=True), 0.857), (grabi.NMF(), 0.870)],
)
def test_the_other_models_of_ratings_reach_theirs(movielens, algo, bound):
    assert movielens(algo)[0]["rmse"] <= bound


@pytest.mark.parametrize(
    "algo",
    [
        grabi.IALS(epochs=5),
        grabi.SGD(epochs=5),
        grabi.NMF(epochs=10),
        grabi.NMF(missing="zero", epochs=10),
        grabi.SVD(),
        grabi.Softmax(dim=32, epochs=4),
    ],
    ids=["ials", "sgd", "nmf", "topics", "svd", "softmax"],
)
def test_they_predict_alike_on_any_layout(quarter_of_movielens, algo):
    _, one, _ = quarter_of_movielens(algo)
    for layers, shards in [(1, 3), (2, 2), (4, 1)]:
        layout = {"ranks": layers * shards, "layers": layers, "partition": "grabi"}
        _, many, _ = quarter_of_movielens(algo, **layout)
        assert rms(one - many) < 0.001


@pytest.mark.parametrize(("options", "bound"), [({"alpha": 40, "reg": 10}, 0.148), ({}, 0.140)])
def test_ials_recall_on_gowalla(data, options, bound):
    train, test = (data / "gowalla" / f"{part}.csv.gz" for part in ("train", "test"))
    model = grabi.fit(train, grabi.IALS(dim=64, **options), test=test)
    assert model.summary["metrics"]["recall@20"] >= bound


def test_svd_and_nmf_on_a_bag_of_words(data):
    counts = pandas.read_csv(data / "formats/docword.kos.txt.gz", sep=" ", skiprows=3, header=None)
    matrix = scipy.sparse.csr_array((counts[2] * 1.0, (counts[0] - 1, counts[1] - 1)))
    found = grabi.fit(matrix, grabi.SVD(dim=20)).summary["singular_values"]
    assert found == pytest.approx(sorted(svds(matrix, 20, rng=0)[1], reverse=True), rel=1e-3)

    topics = grabi.fit(matrix, grabi.NMF(dim=20, missing="zero"))
    error = rms(scores(topics) - matrix.toarray()) / rms(matrix.toarray())
    assert error <= 0.820
    assert topics.summary["relative_error"] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize(
    ("log", "keys", "bound"),
    [
        ("citeulike", {"algo": "softmax"}, 0.360),
        ("lastfm", {"algo": "softmax", "value": "none"}, 0.303),
        ("lastfm", {}, 0.285),
    ],
    ids=["softmax on citeulike", "softmax on lastfm", "auto on play counts"],
)
def test_recall_with_the_defaults(data, log, keys, bound):
    train, test = (data / log / f"{part}.csv.gz" for part in ("train", "test"))
    assert grabi.fit(train, test=test, **keys).summary["metrics"]["recall@20"] >= bound
