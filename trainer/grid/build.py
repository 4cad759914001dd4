"""From a stored shard to the adjacencies and links that training needs."""

from dataclasses import dataclass

import numpy as np
import torch

from grabi.partition import arrays, threads
from grabi.partition.comm import Group
from grabi.partition.edges import SIDES, Edges, other
from grabi.partition.graph import Vertices
from grabi.partition.route import Route
from grabi.partition.shard import Shard
from grabi.trainer.grid.columns import Columns
from grabi.trainer.grid.link import Link
from grabi.trainer.grid.side import Side
from grabi.trainer.kernels.tensor import TensorKernels
from grabi.trainer.kernels.types import Adjacency

WHOLE, MASTER, MIRROR, READER = range(4)


@dataclass
class Grid:
    """This rank's view of the graph: one adjacency per side."""

    world: Group
    users: Side
    items: Side
    edges: int  # on all shards

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.users, self.items

    def total(self, *shares: float) -> list[float]:
        """The sums of what `edge_share` and `vertex_share` gave on each rank."""
        return self.world.total([float(share) for share in shares]).tolist()

    def extremes(self, numbers: torch.Tensor) -> tuple[float, float]:
        """The least and the greatest of all ranks' numbers."""
        mine = [end.item() for end in numbers.aminmax()] if len(numbers) else []
        ends = [end for some in self.world.gather(mine) for end in some]
        return min(ends), max(ends)


def build_grid(shard: Shard, dim: int, kernels: TensorKernels) -> Grid:
    graph, world = shard.graph, shard.graph.group
    layers, peers = world.split(shard.layers)
    columns = Columns(layers, dim)
    vertices = {name: graph.side(name) for name in SIDES}
    edges = dict.fromkeys(SIDES, graph.edges)
    degrees = {name: graph.degree_table(name) // shard.layers for name in SIDES}

    roles = {
        name: _Roles(
            vertices[name], edges[name].ends(name), degrees[name], shard.masters[name], peers
        )
        for name in SIDES
    }
    sides = []
    for name, mine in roles.items():
        starts, neighbours, values = _adjacency(edges[name], name, mine, roles[other(name)])
        sides.append(
            Side(
                world,
                columns,
                kernels,
                Adjacency(*(torch.from_numpy(a).to(kernels.device) for a in (starts, neighbours))),
                mirrors=mine.link(MIRROR, kernels),
                masters=mine.starts[MIRROR],
                name=name,
                whole=mine.starts[MASTER],
                readers=mine.link(READER, kernels),
                values=torch.from_numpy(values).to(kernels.device, kernels.dtype),
                degrees=torch.from_numpy(mine.degrees[mine.order]).to(
                    kernels.device, kernels.dtype
                ),
                directory=vertices[name].directory,
                numbers=vertices[name].numbers[mine.order],
                keys=vertices[name].keys[mine.order],
            )
        )
    return Grid(world, sides[0], sides[1], edges=graph.total_edges // shard.layers)


class _Roles:
    """What each vertex of a side is to this rank, and the order of rows that follows from it."""

    def __init__(
        self,
        vertices: Vertices,
        ends: np.ndarray,
        degrees: np.ndarray,
        masters: np.ndarray,
        peers: Group,
    ) -> None:
        self.vertices, self.peers = vertices, peers
        self.degrees, self.masters = (
            vertices.directory.fetch(t, vertices.numbers) for t in (degrees, masters)
        )
        here = np.diff(arrays.offsets(ends, len(vertices)))
        tests = [here == self.degrees, self.masters == peers.rank, here > 0]
        roles = np.select(tests, [WHOLE, MASTER, MIRROR], READER)
        self.order, starts = arrays.order_by(roles * peers.size + self.masters, 4 * peers.size)
        self.starts = starts[:: peers.size].tolist()
        self.rows = np.empty(len(vertices), np.int32)
        self.rows[self.order] = np.arange(len(vertices))
        self.in_order = bool((self.order[1:] > self.order[:-1]).all())

    def renumbered(self, ends: np.ndarray) -> np.ndarray:
        return ends if self.in_order else arrays.take(self.rows, ends)

    def link(self, role: int, kernels: TensorKernels) -> Link:
        copies = np.arange(self.starts[role], self.starts[role + 1])
        route = Route(self.peers, self.masters[self.order[copies]])
        asked = route.send(self.vertices.numbers[self.order[copies]])
        masters = self.rows[np.searchsorted(self.vertices.numbers, asked)].astype(np.int64)
        ends = [torch.from_numpy(rows).to(kernels.device) for rows in (copies, masters)]
        idle = not self.peers.total(len(copies))
        return Link(self.peers, kernels, ends[0], route.sends, ends[1], route.receives, idle)


def _adjacency(edges: Edges, name: str, mine: _Roles, theirs: _Roles) -> tuple[np.ndarray, ...]:
    rows = mine.renumbered(edges.ends(name))
    starts = arrays.offsets(rows, mine.starts[READER])
    columns = [edges.ends(other(name)), *([] if edges.values is None else [edges.values])]
    if name == "users" and mine.in_order:  # one rank trains on the shard's own arrays
        columns[0] = theirs.renumbered(columns[0])
    else:
        columns = threads.each(lambda column: arrays.grouped(column, rows, starts), columns)
        if not theirs.in_order:
            arrays.take(theirs.rows, columns[0], out=columns[0])
    return starts, columns[0], np.ones(1, np.float32) if edges.values is None else columns[1]
