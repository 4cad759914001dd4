"""A key that is given at its default value holds, like any other."""

import dataclasses
import json
import pickle

import pyarrow.csv
import pytest

import grabi
from support import command, ratings

EDGES = ratings()
SMALL = {"dim": 5, "epochs": 1}


def test_options_record_what_was_given():
    algo = grabi.Softmax(dim=64)
    assert algo == grabi.Softmax() and algo.given == {"dim"}
    assert algo.with_defaults(dim=8, push=2).non_default() == {"push": 2}
    assert algo.replace(steps=5).given == pickle.loads(pickle.dumps(algo)).given | {"steps"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        algo.dim = 8


def test_in_tune():
    model = grabi.tune(EDGES, algo=grabi.IALS(reg=30, **SMALL), trials=3)
    tried = [trial["options"] for trial in model.summary["tuning"]["trials"]]
    assert {options["reg"] for options in tried} == {30}
    assert len({options["alpha"] for options in tried}) == 3


def test_in_a_config_file(tmp_path):
    (tmp_path / "algo").mkdir()
    (tmp_path / "algo" / "mine.yaml").write_text("defaults: [ials]\nalpha: 15\ndim: 5\nepochs: 1")
    pyarrow.csv.write_csv(EDGES, tmp_path / "log.csv")
    keys = "data.path=log.csv", "algo=mine", "tune.trials=3", "algo.cg_steps=${seed}", "seed=2"
    command("tune", "--config-dir=.", *keys, "out=m", cwd=tmp_path, check=True)
    trials = json.loads((tmp_path / "m" / "summary.json").read_text())["tuning"]["trials"]
    assert {(t["options"]["alpha"], t["options"]["cg_steps"]) for t in trials} == {(15, 2)}
    assert len({trial["options"]["reg"] for trial in trials}) == 3


def test_in_auto():
    earlier = grabi.fit(EDGES, **SMALL)
    assert grabi.fit(EDGES, init=earlier, epochs=1).algo.dim == 5
    with pytest.raises(grabi.GrabiError, match="init has D = 5, and this job 32"):
        grabi.fit(EDGES, init=earlier, dim=32)


def test_in_evaluate_and_in_a_history():
    model = grabi.fit(EDGES, "als", duplicates="sum", **SMALL)
    once = {"user": [900, 900], "item": [1, 2], "rating": [2, 1]}
    twice = {name: 2 * column for name, column in once.items()}
    assert model.evaluate(twice, duplicates="mean") == model.evaluate(once) != model.evaluate(twice)
    lists = [model.recommend(history=rows, k=3) for rows in (once, twice)]
    assert model.recommend(history=twice, k=3, duplicates="mean") == lists[0] != lists[1]


def test_an_unknown_argument_is_called_unknown():
    with pytest.raises(grabi.GrabiError, match="Unknown key 'bost'"):
        grabi.fit(EDGES, **SMALL).recommend(1, bost=2)
