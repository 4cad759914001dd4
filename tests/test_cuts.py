import math

import numpy as np
import pyarrow.csv
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grabi
from grabi.partition.cuts import all_cuts
from grabi.partition.cuts.grabi import FunctionTable
from grabi.partition.layers import column_slices, gcd_rule

pairs = st.sets(st.tuples(st.integers(0, 30), st.integers(0, 12)), min_size=1, max_size=200)
graphs = pairs.map(lambda edges: np.array(sorted(edges)).T)


def mirrors(users, items, shards):
    return sum(
        len(np.unique(ends * 1024 + shards)) - len(np.unique(ends)) for ends in (users, items)
    )


@pytest.mark.parametrize("name", all_cuts())
@given(graphs, st.integers(1, 9), st.sampled_from(["auto", "users", "items"]))
def test_each_edge_gets_one_shard_fixed_by_the_seed(name, graph, shards, favourite):
    first, second = (grabi.cut(*graph, shards, name, favourite=favourite, seed=3) for _ in range(2))
    assert first.shape == graph[0].shape
    assert first.min() >= 0 and first.max() < shards
    assert (first == second).all()


@given(graphs, st.integers(2, 9), st.sampled_from([0, 1]))
def test_bicut_keeps_the_favourite_side_whole(graph, shards, side):
    assigned = grabi.cut(*graph, shards, "bicut", favourite=("users", "items")[side])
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


def test_grabi_deals_a_hub_to_consecutive_shards():
    users = np.r_[np.zeros(12, int), np.arange(1, 1001)]  # a sub-chunk holds ⌈2·1012/1001⌉ = 3
    hub = grabi.cut(users, np.r_[np.arange(12), np.zeros(1000, int)], 8, "grabi")[:12]
    home = grabi.cut([0], [0], 8, "bicut", favourite="users")[0]
    assert sorted((hub - home) % 8) == [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]


def test_the_function_table_is_compressed_and_loses_nothing():
    used = [[0, 0], [0, 1, 2, 0], [0, 2], [1]]
    u = np.repeat(np.arange(4), [len(functions) for functions in used])
    table = FunctionTable.of(u, np.concatenate(used), shards=3)
    assert [table.functions(vertex) for vertex in range(4)] == [[0], [0, 1, 2], [0, 2], [1]]
    assert (table.runs, table.size, table.full_size) == ({1: 2}, 7, 11)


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
