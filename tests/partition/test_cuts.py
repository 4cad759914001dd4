import math

import numpy as np
import pyarrow.csv
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grabi
from grabi.config.cuts import CUTS
from grabi.config.data import Data
from grabi.data import ingest
from grabi.data.generators.planted import log_normal
from grabi.data.stored import EdgeRows
from grabi.partition.cuts.grabi import table_sizes
from grabi.partition.layers import column_slices, gcd_rule
from grabi.partition.placement import apply_cut
from support import ratings, read, scores

pairs = st.sets(st.tuples(st.integers(0, 30), st.integers(0, 12)), min_size=1, max_size=200)
graphs = pairs.map(lambda edges: np.array(sorted(edges)).T)


def mirrors(users, items, shards):
    return sum(
        len(np.unique(ends * 1024 + shards)) - len(np.unique(ends)) for ends in (users, items)
    )


@pytest.mark.parametrize("name", CUTS)
@given(graphs, st.integers(1, 9), st.sampled_from(["auto", "users", "items"]))
def test_each_edge_gets_one_shard_fixed_by_the_seed(name, graph, shards, favourite):
    first, second = (grabi.cut(*graph, shards, name, favourite=favourite, seed=3) for _ in range(2))
    assert first.shape == graph[0].shape
    assert first.min() >= 0 and first.max() < shards
    assert (first == second).all()


@pytest.mark.parametrize("name", ["bicut", "aweto", "bifennel", "affinity"])
@given(graphs, st.integers(2, 9), st.sampled_from([0, 1]))
def test_these_cuts_keep_the_favourite_side_whole(name, graph, shards, side):
    assigned = grabi.cut(*graph, shards, name, favourite=("users", "items")[side])
    assert len(set(zip(graph[side], assigned, strict=True))) == len(set(graph[side]))


@given(graphs, st.integers(2, 9), st.sampled_from([1, 2, 3.5]))
def test_grabi_keeps_both_bounds(graph, shards, alpha):
    users = graph[0]
    assigned = grabi.cut(*graph, shards, "grabi", favourite="users", alpha=alpha)
    per_vertex = math.ceil(alpha * len(users) / len(set(users)))
    assert np.bincount(assigned).max() <= (1 + 1 / shards) * len(users) / shards + per_vertex
    for user in set(users):
        mine = assigned[users == user]
        assert len(set(mine)) <= math.ceil(len(mine) / per_vertex)


@pytest.mark.parametrize("name", ["refine", "oblivious"])
@given(graphs, st.sampled_from([2, 3, 8, 9, 70]), st.sampled_from([0, 0.03, 0.5]))
def test_these_cuts_keep_their_balance(name, graph, shards, imbalance):
    assigned = grabi.cut(*graph, shards, name, imbalance=imbalance)
    assert np.bincount(assigned).max() <= math.ceil((1 + imbalance) * len(assigned) / shards)


@given(graphs, st.sampled_from([(2, 2), (2, 3), (3, 3), (4, 4)]))
def test_grid_bounds_the_replicas(graph, shape):
    assigned = grabi.cut(*graph, math.prod(shape), "grid")
    assert all(len(set(assigned[ends == one])) < sum(shape) for ends in graph for one in set(ends))


@given(graphs, st.integers(0, 8))
def test_hybrid_splits_only_hubs(graph, threshold):
    by_user, by_item = (
        grabi.cut(*graph, 5, "hybrid", favourite="users", threshold=t) for t in (99, 0)
    )
    hubs = np.bincount(graph[0])[graph[0]] > threshold
    assigned = grabi.cut(*graph, 5, "hybrid", favourite="users", threshold=threshold)
    assert (assigned == np.where(hubs, by_item, by_user)).all()
    assert len(set(zip(graph[1], by_item, strict=True))) == len(set(graph[1]))


@pytest.mark.parametrize("shards", [4, 24])
def test_refine_finds_planted_communities(shards):
    block = log_normal(300, 100, 1500, sigmas=(0.3, 0.3))
    users, items = (
        np.add.outer(np.arange(shards) * 1000, block[side].to_numpy()).ravel() for side in (0, 1)
    )
    found, hashed = (
        mirrors(users, items, grabi.cut(users, items, shards, name)) for name in ("refine", "bicut")
    )
    assert found < 0.1 * hashed


def test_refine_splits_a_hub_that_no_shard_can_hold():
    users, items = np.r_[np.zeros(900, int), np.arange(1, 101)], np.arange(1000) % 900
    assigned = grabi.cut(users, items, 4, "refine", favourite="users")
    assert np.bincount(assigned).max() <= 257
    assert mirrors(users, items, assigned) == 3


def test_affinity_follows_the_input_or_a_table(tmp_path):
    users = np.repeat(np.arange(8), 3)
    assert (grabi.cut(users, users % 3 + np.arange(24) % 3, 4, "affinity") == users // 2).all()
    (tmp_path / "homes.csv").write_text("id,shard\n0,3\n7,1\n99,0\n")
    assigned = grabi.cut(users, np.arange(24) % 3, 4, "affinity", table=tmp_path / "homes.csv")
    assert assigned[::3].tolist() == [3, 0, 1, 1, 2, 2, 3, 1]
    with pytest.raises(grabi.GrabiError, match="shards from 0 to 2"):
        grabi.cut(users, np.arange(24) % 3, 3, "affinity", table=tmp_path / "homes.csv")


def loading_bytes(world, edges, name):
    before = world.meter.bytes
    grabi.fit(edges, grabi.SGD(dim=5, epochs=1), partition=name)
    return world.meter.bytes - before


@pytest.mark.slow
def test_affinity_moves_only_stray_edges(on_ranks):
    edges = ratings(400, 200, density=0.5)
    stayed, hashed = (
        sum(on_ranks(4, loading_bytes, edges, name)) for name in ("affinity", "bicut")
    )
    assert stayed < hashed - 12 * len(edges)


def placed(world, edges, name, favourite):
    graph = ingest.read_log(
        edges, Data(), world, stay=favourite if name == "affinity" else None
    ).graph
    placement = apply_cut(graph, CUTS[name](favourite=favourite), 5, seed=0)
    table = EdgeRows(placement.graph)(slice(None)).append_column("shard", [placement.assigned])
    masters = [
        dict(
            zip(
                map(int, graph.side(side).directory.ids.to_pylist()),
                replicas.masters.tolist(),
                strict=True,
            )
        )
        for side, replicas in placement.replicas.items()
    ]
    return table, masters, placement.statistics()


@pytest.mark.parametrize("favourite", ["users", "items"])
@pytest.mark.parametrize("name", sorted(CUTS.keys() - {"auto"}))
@pytest.mark.slow
def test_on_several_ranks_edges_land_once_and_the_model_stays(on_ranks, fit, name, favourite):
    edges = ratings()
    tables, masters, statistics = zip(*on_ranks(3, placed, edges, name, favourite), strict=True)
    table = pyarrow.concat_tables(tables)
    assert read(table.drop_columns("shard"), duplicates="error") == read(edges)
    users, items, shards = (table[column].to_numpy() for column in ("user", "item", "shard"))
    assert statistics[0]["mirrors"] == mirrors(users, items, shards)
    for side, ends in enumerate((users, items)):
        chosen = {vertex: shard for some in masters for vertex, shard in some[side].items()}
        assert chosen.keys() == set(ends)
        assert set(chosen.items()) <= set(zip(ends, shards, strict=True))

    algo, keys = grabi.ALS(dim=5, epochs=2), {"partition": name, "partition.favourite": favourite}
    model = fit(edges, algo, ranks=4, layers=2, dtype="float64", **keys)
    np.testing.assert_allclose(scores(model), scores(fit(edges, algo, dtype="float64")), atol=1e-8)


def test_grabi_deals_a_hub_to_consecutive_shards():
    users = np.r_[np.zeros(12, int), np.arange(1, 1001)]  # a sub-chunk holds ⌈2·1012/1001⌉ = 3
    hub = grabi.cut(users, np.r_[np.arange(12), np.zeros(1000, int)], 8, "grabi")[:12]
    home = grabi.cut([0], [0], 8, "bicut", favourite="users")[0]
    assert sorted((hub - home) % 8) == [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]


def test_the_function_table_keeps_runs_short():
    used = [[0, 0], [0, 1, 2, 0], [0, 2], [1]]
    u = np.repeat(np.arange(4), [len(functions) for functions in used])
    assert table_sizes(u, np.concatenate(used), shards=3) == (2 + 4 + 3 + 2, 0 + 2 + 3 + 2)


def test_ids_that_share_a_factor_still_spread():
    users = np.arange(0, 16_000, 4)
    assert np.bincount(grabi.cut(users, users % 7, 4, "bicut"), minlength=4).min() > 900


@pytest.mark.parametrize(("dim", "ranks", "layers"), [(20, 8, 4), (33, 4, 4), (3, 8, 2), (1, 7, 1)])
def test_the_gcd_rule(dim, ranks, layers):
    assert gcd_rule(dim, ranks) == layers


def test_the_first_layers_take_the_spare_columns():
    assert column_slices(11, 4) == [range(0, 3), range(3, 6), range(6, 9), range(9, 11)]


GRAPHS = ["graphs/dblp", "graphs/walmart", "graphs/gowalla", "ml-1m/train"]
MIRRORS = {
    "bicut": [174_455, 210_913, 175_144, 23_090],
    "random": [281_044, 348_782, 398_145, 64_883],
    "hybrid": [174_446, 200_715, 172_393, 35_611],
    "bifennel": [61_207, 138_669, 47_083, 20_704],
    "grabi": [193_675, 225_402, 180_461, 24_123],
}


@pytest.mark.parametrize("graph", GRAPHS)
def test_mirrors_on_real_graphs(data, graph):
    table = pyarrow.csv.read_csv(data / f"{graph}.csv.gz")
    users, items = table[0].to_numpy(), table[1].to_numpy()
    for name, expected in MIRRORS.items():
        assigned = grabi.cut(users, items, 8, name)
        assert mirrors(users, items, assigned) == pytest.approx(
            expected[GRAPHS.index(graph)], rel=0.05
        )
        if (name, graph) == ("grabi", "graphs/walmart"):
            assert np.bincount(assigned).max() < 1.05 * len(users) / 8


def test_refine_is_near_mt_kahypar(data):
    ratios = []
    for graph, theirs in zip(GRAPHS, [15_415, 100_878, 27_042, 19_809], strict=True):
        users, items = (
            column.to_numpy()
            for column in pyarrow.csv.read_csv(data / f"{graph}.csv.gz").columns[:2]
        )
        assigned = grabi.cut(users, items, 8, "refine")
        assert np.bincount(assigned).max() <= 1.03 * len(users) / 8
        ratios.append(mirrors(users, items, assigned) / theirs)
    assert max(ratios) <= 1.4 and np.prod(ratios) ** 0.25 <= 1.15
