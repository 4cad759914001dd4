"""Quality on public data sets, beside what other tools reach on them."""

import pyarrow.csv
import pytest

import grabi
from support import rms


@pytest.fixture(scope="module")
def movielens(data, fit):
    train, test = (data / "ml-1m" / f"{part}.csv.gz" for part in ("train", "test"))
    pairs = pyarrow.csv.read_csv(test)

    def run(algo, **keys):
        model = fit(train, algo, test=test, **keys)
        return (
            model.summary["metrics"],
            model.predict(pairs["user"], pairs["item"]),
            pairs["rating"].to_numpy(),
        )

    return run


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
