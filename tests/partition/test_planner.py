"""The planner, `compare` and `generate`."""

import json
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest

import grabi
from grabi.comm import Group
from grabi.config.cuts import CUTS
from grabi.config.jobs import Train
from grabi.config.keys import job_of
from grabi.config.synthetic import Synthetic
from grabi.data import generators
from grabi.data.dataset import load_dataset
from grabi.data.edges import SIDES
from grabi.data.generators.planted import NOISE, log_normal
from grabi.kernels import rates
from grabi.partition.planner.cost import predict_cost
from grabi.partition.planner.counts import count
from grabi.partition.planner.machine import Machine
from grabi.partition.planner.sample import Sample
from grabi.storage.files import Location
from grabi.trainer.algorithms.workloads import workload
from grabi.trainer.run.layout import make_plan
from support import command

DENSE, SPARSE = log_normal(2000, 300, 100_000), log_normal(30_000, 30_000, 60_000)


def plan(edges, ranks=8, **keys):
    job = job_of(Train, {"holdout": 0, **keys})
    return make_plan(load_dataset(job.data, 0, Group(), edges), job, ranks)


def test_layers_pay_for_wide_vectors_on_sparse_graphs_only():
    keys = {"algo": grabi.SGD(dim=256, epochs=1000), "network.gbit": 0.1}
    assert plan(SPARSE, **keys).layers == 8
    assert plan(DENSE, **keys | {"algo": grabi.SGD(dim=8, epochs=1000)}).layers == 1


def test_a_dear_cut_must_pay_for_itself(caplog):
    caplog.set_level(logging.INFO, "grabi")
    assert plan(SPARSE, **{"partition.epochs": 1, "network.gbit": 100}).cut.name in (
        "bicut",
        "grabi",
    )
    assert plan(SPARSE, **{"partition.epochs": 1000, "network.gbit": 0.1}).cut.name == "refine"
    assert "Chose refine on L × P = 1 × 8" in caplog.text


def test_the_plan_keeps_within_memory():
    keys = {"algo": grabi.ALS(dim=2048), "network.gbit": 0.1}
    free = plan(log_normal(20_000, 300, 300_000), **keys)
    limit = free.cost.memory - 1e6
    assert (
        plan(log_normal(20_000, 300, 300_000), memory_gb=limit / 1e9, **keys).cost.memory <= limit
    )


@pytest.mark.slow
@pytest.mark.parametrize(("most", "values"), [(8_000_000, "rating"), (20_000_000, "none")])
def test_the_memory_estimate_is_near_what_a_process_takes(tmp_path, most, values):
    """Both the whole estimate, and the part of it that grows with the graph."""
    grabi.fit(DENSE, holdout=0.1, out=tmp_path / "compiled")  # compiling takes memory too
    peaks = []
    for edges in (100_000, most):
        graph = Synthetic(users=edges // 50, items=5000, edges=edges)
        generators.write_graph(graph, 0, Location.of(tmp_path / f"{edges}"), Group())
        keys = f"data.path={edges}", "data.holdout=0", "algo.epochs=1", f"out=model-{edges}"
        command("train", *keys, f"data.value={values}", cwd=tmp_path, check=True, fresh=True)
        summary = json.loads((tmp_path / f"model-{edges}" / "summary.json").read_text())
        peaks.append([summary["layout"]["predicted_memory_bytes"], *summary["peak_rss_bytes"]])
    small, large = np.array(peaks)
    assert large[0] == pytest.approx(large[1], rel=0.25)
    assert large[0] - small[0] == pytest.approx(large[1] - small[1], rel=0.4)


@pytest.mark.parametrize("edges", [DENSE, SPARSE], ids=["dense", "sparse"])
def test_a_sample_gives_a_plan_almost_as_good(monkeypatch, edges):
    keys = {"partition.epochs": 1000, "network.gbit": 0.1}
    exact = plan(edges, **keys)
    monkeypatch.setattr(Sample, "EDGES", 15_000)
    sampled = plan(edges, **keys)
    assert len(sampled.placement.assigned) == len(edges)
    assert sampled.cost.seconds <= 1.3 * exact.cost.seconds


@pytest.mark.parametrize("whole", [0, 200])
def test_split_edges_are_those_of_mirrored_vertices_that_are_not_whole(whole):
    placement = plan(DENSE, partition="grid").placement
    graph = placement.graph
    counts = count(placement, {side: graph.degree_table(side) for side in SIDES}, whole=whole)
    for side in SIDES:
        shards = pd.Series(placement.assigned).groupby(graph.edges.ends(side))
        split = (shards.transform("nunique") > 1) & (shards.transform("size") > whole)
        expected = np.bincount(placement.assigned[split], minlength=8)
        assert counts[side].split_edges.tolist() == expected.tolist()


def test_split_edges_cost_more_only_where_whole_ones_would_stay_in_cache():
    placement = plan(DENSE, partition="bicut").placement
    machine = Machine(gbit=10, latency=0, threads=1, memory=1e9, half_wire=False, rates=rates.CPU)
    split = count(placement, {side: placement.graph.degree_table(side) for side in SIDES})
    whole = {side: replace(has, split_edges=0 * has.edges) for side, has in split.items()}

    def seconds(algo, counts):
        return predict_cost(workload(algo, 2000, 300), counts, 1, machine, 4).seconds

    assert seconds(grabi.ALS(), split) > seconds(grabi.ALS(), whole)
    assert seconds(grabi.SGD(), split) == seconds(grabi.SGD(), whole)


def test_whole_is_refused_where_it_cannot_act():
    for keys in ({"algo": "sgd"}, {"layers": 2}):
        with pytest.raises(grabi.GrabiError, match="only for als and ials, with layers=1"):
            plan(SPARSE, whole=5, **keys)


@pytest.mark.parametrize(
    ("graph", "bound"),
    [("graphs/dblp", 0.3), ("graphs/gowalla", 0.3), ("graphs/walmart", 1), ("ml-1m/train", 1)],
)
def test_als_sends_less_than_sparks_routing(data, graph, bound):
    edges = pyarrow.csv.read_csv(data / f"{graph}.csv.gz")
    users, items = (np.unique(edges[side].to_numpy(), return_inverse=True)[1] for side in (0, 1))
    blocks = [
        np.random.default_rng(side).integers(8, size=ends.max() + 1)[ends]
        for side, ends in enumerate((users, items))
    ]
    remote = blocks[0] != blocks[1]
    vectors = sum(
        len(np.unique((ends * 8 + there)[remote]))
        for ends, there in ((users, blocks[1]), (items, blocks[0]))
    )
    chosen = plan(edges, algo=grabi.ALS(dim=64), **{"network.gbit": 1, "partition.epochs": 1000})
    assert chosen.cost.bytes < bound * vectors * 64 * 4


def test_compare_plans_for_a_thousand_ranks(tmp_path):
    pyarrow.csv.write_csv(SPARSE.slice(0, 20_000), tmp_path / "log.csv")
    keys = "data.path=log.csv", "ranks=1024", "algo.dim=4", "out=priced"
    printed = command("compare", *keys, cwd=tmp_path, check=True).stdout
    layouts = json.loads((tmp_path / "priced" / "compare.json").read_text())
    assert {(one["partition"], one["layers"], one["shards"]) for one in layouts} == {
        (name, layers, 1024 // layers) for name in CUTS.keys() - {"auto"} for layers in (1, 2, 4)
    }
    assert all(one["seconds"] > 0 and one["predicted_bytes_per_epoch"] > 0 for one in layouts)
    assert f"{layouts[0]['mirrors']:,}" in printed


def generated(world, options, out):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(generators, "PART_EDGES", 5000)
        return generators.write_graph(options, 0, Location.of(out), world)


@pytest.mark.parametrize(
    "options",
    [Synthetic(users=2000, items=500, edges=60_000), Synthetic(kind="rmat", scale=12)],
    ids=["powerlaw", "rmat"],
)
def test_generated_graphs_are_distinct_skewed_pairs(tmp_path, on_ranks, options):
    written = generated(Group(), options, tmp_path / "one")
    on_ranks(3, generated, options, tmp_path / "three")
    edges = pd.read_parquet(tmp_path / "one")
    assert edges.equals(pd.read_parquet(tmp_path / "three"))
    assert len(edges) == written and len([*(tmp_path / "one").iterdir()]) > 5
    assert not edges.duplicated(["user", "item"]).any()
    assert all(
        edges[side].value_counts().max() > 5 * edges[side].value_counts().median()
        for side in ("user", "item")
    )
    if options.kind == "rmat":
        assert not set(edges.user) & set(edges.item)
        assert 0.3 * 2**16 < written < 0.6 * 2**16
    else:
        assert (written, edges.user.nunique()) == (60_000, 2000)
        model = grabi.fit(tmp_path / "one", grabi.ALS(dim=32, reg=2), holdout=0.1)
        assert NOISE < model.summary["metrics"]["rmse"] < 0.8 * edges.rating.std()
