"""The recipe in docs/architecture.md, followed for an algorithm that is not grabi's."""

import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import grabi
from grabi.config.algorithms import ALGORITHMS
from support import by_id, dense, ratings

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


@pytest.fixture
def toy(monkeypatch):
    (code,) = re.findall(r"```py\n(.*?)```", PAGE.read_text(), re.DOTALL)
    module = types.ModuleType("averages")
    monkeypatch.setitem(sys.modules, "averages", module)
    exec(code, vars(module))
    yield module
    del ALGORITHMS["averages"]


def test_it_is_trained_saved_loaded_and_asked(toy, tmp_path):
    edges = ratings()
    trained = grabi.fit(edges, "averages", dim=5, test=ratings(seed=1), out=tmp_path)
    model, seen = grabi.load(tmp_path), dense(edges)[1]
    x, y = (by_id(model, side)[0] for side in ("users", "items"))
    np.testing.assert_allclose(y, seen.T @ x / seen.sum(0)[:, None], atol=1e-6)

    assert model.algo == toy.Averages(dim=5) and "ndcg@20" in trained.summary["metrics"]
    assert model.predict(3, 4) == pytest.approx(x[3] @ y[4], abs=1e-6)
    best = np.argsort(np.where(seen[3], np.inf, -(y @ x[3])))[:3]
    assert model.recommend(3, k=3)["item"].to_pylist() == best.tolist()
    assert len(model.similar(4, k=3)) == 3
    with pytest.raises(grabi.GrabiError, match="averages cannot take a history"):
        model.recommend(history=[1, 2])
