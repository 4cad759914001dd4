"""Build the adjacencies and links that training needs, from this rank's shard."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from grabi.base.notices import notify
from grabi.comm import Group
from grabi.comm.route import Route
from grabi.data.edges import SIDES, other
from grabi.data.graph import Graph, Vertices
from grabi.kernels.api import Backend, Cost
from grabi.kernels.types import Adjacency
from grabi.native import arrays
from grabi.native.grouping import Grouping
from grabi.partition.shard import Shard
from grabi.partition.whole import edge_shards
from grabi.trainer.grid.columns import Columns
from grabi.trainer.grid.link import Link
from grabi.trainer.grid.side import Side

# A vertex's role on a rank, in the order of its side's rows. A READER has no edges to sum here:
# it is only read, as the neighbour of a whole vertex.
WHOLE, MASTER, MIRROR, READER = range(4)
SHORT_ROWS = 32  # below this mean degree, the rows of each role are sorted by degree


@dataclass
class Grid:
    """This rank's view of the graph: one adjacency per side."""

    world: Group
    users: Side
    items: Side
    edges: int  # on all shards

    #: A rating below this is a dislike.
    dislike_below: float | None = None

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.users, self.items

    def with_dim(self, dim: int) -> "Grid":
        """Return the same edges and links, for vectors of `dim` columns."""
        columns = Columns(self.users.columns.layers, dim)
        users, items = (replace(side, columns=columns) for side in self.sides)
        return replace(self, users=users, items=items)

    def extremes(self, numbers: torch.Tensor) -> tuple | None:
        """The least and the greatest of all ranks' numbers, if there are any."""
        return self.world.extremes(numbers)

    def decide(self, compute: Callable[[], np.ndarray], *shape: int) -> np.ndarray:
        """Compute a small float64 table on one rank, so that all get the same bits."""
        table = compute() if self.world.rank == 0 else np.empty(shape)
        return self.world.broadcast(table, shape[0], 0)

    def warn(self, message: str) -> None:
        notify(self.world, message, warning=True)

    def sum_shares(self, *shares: Cost) -> list[float]:
        """Sum over all ranks each value that `edge_share` or `vertex_share` returned."""
        return self.world.all_sum([float(share) for share in shares]).tolist()


def build_grid(
    shard: Shard, dim: int, kernels: Backend, whole_degree: int, half_wire: bool
) -> Grid:
    """Build this rank's grid. All ranks must call it.

    Vertices of degree up to `whole_degree` get all their edges at their masters. With `half_wire`,
    vectors are sent between replicas in bfloat16.
    """
    graph, world = shard.graph, shard.graph.group
    layers, peers = world.split(shard.layers)
    columns = Columns(layers, dim)
    degrees = {name: graph.degree_table(name) // shard.layers for name in SIDES}
    graphs = {name: _edges_for_side(shard, name, degrees[name], whole_degree) for name in SIDES}
    roles = {
        name: _Roles(name, graphs, degrees[name], shard.masters[name], peers) for name in SIDES
    }

    sides, wire, remote = [], torch.bfloat16 if half_wire else kernels.dtype, world.spans_hosts()
    for name, mine in roles.items():
        adjacency, values, weights = _adjacency(
            kernels, graphs.pop(name), name, mine, roles[other(name)]
        )
        sides.append(
            Side(
                world,
                columns,
                kernels,
                adjacency,
                mirrors=mine.link(MIRROR, kernels, wire),
                n_owned=mine.starts[MIRROR],
                name=name,
                n_whole=mine.starts[MASTER],
                readers=mine.link(READER, kernels, wire),
                overlapping=remote,
                narrow_values=values,
                weights=weights,
                degrees=torch.from_numpy(mine.degrees[mine.order]).to(
                    kernels.device, kernels.dtype
                ),
                directory=mine.vertices.directory,
                numbers=mine.vertices.numbers[mine.order],
                keys=mine.vertices.keys[mine.order],
            )
        )
    return Grid(world, sides[0], sides[1], edges=graph.total_edges // shard.layers)


def _edges_for_side(shard: Shard, name: str, degrees: np.ndarray, whole_degree: int) -> Graph:
    """Return the edges that this rank sums over when it updates the side `name`."""
    graph, world = shard.graph, shard.graph.group
    if not whole_degree:
        return graph
    here = np.full(len(graph.edges), world.rank, np.int16)
    destinations = edge_shards(graph, name, here, degrees, shard.masters[name], whole_degree)
    return (
        graph.send_edges(destinations)
        if world.all_sum((destinations != world.rank).sum())
        else graph
    )


class _Roles:
    """The role on this rank of each vertex of a side, and the resulting order of its rows."""

    def __init__(
        self,
        name: str,
        graphs: dict[str, Graph],
        degrees: np.ndarray,
        masters: np.ndarray,
        peers: Group,
    ) -> None:
        summed, read = graphs[name].side(name), graphs[other(name)].side(name)
        vertices = (
            summed
            if read is summed
            else Vertices.fetch(summed.directory, np.union1d(summed.numbers, read.numbers))
        )
        self.vertices, self.peers = vertices, peers
        self.degrees, self.masters = (
            vertices.directory.fetch(t, vertices.numbers) for t in (degrees, masters)
        )
        local_degrees = np.zeros(len(vertices), np.int64)
        local_degrees[np.searchsorted(vertices.numbers, summed.numbers)] = np.diff(
            graphs[name].starts(name)
        )
        conditions = [local_degrees == self.degrees, self.masters == peers.rank, local_degrees > 0]
        roles = np.select(conditions, [WHOLE, MASTER, MIRROR], READER)
        groups = roles * peers.size + self.masters
        self.order, starts = arrays.order_by(groups, 4 * peers.size)
        if local_degrees.sum() < SHORT_ROWS * len(
            local_degrees
        ):  # equal loop lengths help branch prediction
            by_length = arrays.order_by(np.minimum(local_degrees, SHORT_ROWS), SHORT_ROWS + 1)[0]
            self.order = arrays.grouped(by_length, groups[by_length], starts)
        self.starts = starts[:: peers.size].tolist()
        self.rows = np.empty(len(vertices), np.int32)
        self.rows[self.order] = np.arange(len(vertices))

    def rows_of(self, numbers: np.ndarray) -> np.ndarray:
        return self.rows[np.searchsorted(self.vertices.numbers, numbers)]

    def link(self, role: int, kernels: Backend, wire: torch.dtype) -> Link:
        """Link the rows that have `role` (MIRROR or READER) to their masters."""
        copies = np.arange(self.starts[role], self.starts[role + 1])
        route = Route(self.peers, self.masters[self.order[copies]])
        requested = route.send(self.vertices.numbers[self.order[copies]])
        masters = self.rows_of(requested).astype(np.int64)
        ends = [torch.from_numpy(rows).to(kernels.device) for rows in (copies, masters)]
        idle = not self.peers.all_sum(len(copies))
        return Link(self.peers, kernels, ends[0], route.sends, ends[1], route.receives, idle, wire)


def _adjacency(
    kernels: Backend, graph: Graph, name: str, mine: _Roles, theirs: _Roles
) -> tuple[Adjacency, torch.Tensor, torch.Tensor | None]:
    """Return one side's adjacency, values and weights, sorted on the training device."""
    edges = graph.edges
    rows = mine.rows_of(graph.side(name).numbers)
    their_rows = theirs.rows_of(graph.side(other(name)).numbers)
    starts = np.zeros(len(rows) + 1, np.int64)
    starts[rows + 1] = np.diff(graph.starts(name))
    starts = starts.cumsum()

    if name == "items" and kernels.device.type == "cpu" and edges.runs is not None:
        by_item = Grouping(edges.items, len(rows), starts[rows])  # needs no column of users
        numbers = (by_item(one) for one in (edges.values, edges.weights) if one is not None)
        columns, regroup = [*map(torch.from_numpy, (by_item.rows(edges.runs), *numbers))], True
    else:
        present = edges.ends(other(name)), edges.values, edges.weights
        columns = [torch.from_numpy(column) for column in present if column is not None]
        regroup = name == "items" or not _is_identity(rows)  # else reuse the shard's arrays
        if regroup:
            labels = edges[:].ends(name)  # on a copy, so that the shard does not cache it
            columns = kernels.grouped(columns, *map(torch.from_numpy, (labels, starts[rows])))
    if not _is_identity(their_rows):
        out = columns[0] if regroup else None
        columns[0] = kernels.take(torch.from_numpy(their_rows), columns[0], out)
    values = torch.ones(1) if edges.values is None else columns[1]
    adjacency = Adjacency(*(t.to(kernels.device) for t in (torch.from_numpy(starts), columns[0])))
    weights = None if edges.weights is None else columns[-1].to(kernels.device, kernels.dtype)
    return adjacency, values.to(kernels.device), weights


def _is_identity(rows: np.ndarray) -> bool:
    return np.array_equal(rows, np.arange(len(rows)))
