"""The operations in one epoch of an algorithm, which are all that the cost model knows of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any


@dataclass(frozen=True)
class SideWork:
    """The work per vertex of one side: in an epoch, or in each batch that touches the vertex."""

    # Sent between a mirror and its master, in either direction.
    exchanged_rows: int = 0
    exchanged_numbers: int = 0
    # Across the layers, per master: numbers summed, and calls of `Columns.widen` or `narrow`.
    dots: int = 0
    turns: int = 0
    # The number of exchanges that this takes: among replicas, and across the layers.
    syncs: int = 0
    layer_calls: int = 0
    # Local work: passes over the side's edges and over its rows, and D × D products per row.
    edge_passes: int = 0
    row_passes: int = 0
    products: int = 0


@dataclass(frozen=True)
class Workload:
    dim: int
    users: SideWork
    items: SideWork
    edge_dots: int = 0  # per edge, summed across the layers
    grams: int = 0  # D × D matrices summed over all ranks
    shared_rows: int = 0  # single rows summed over all ranks
    gram_calls: int = 0  # the number of all-reduce calls for both
    broadcast_bytes: int = 0  # from one rank to each other
    batches: int = 1
    #: Extra numbers sent with a fetched row. None if the algorithm cannot make vertices whole.
    fetched_numbers: int | None = None
    fetched_rows: int = 1
    #: Numbers held per edge beyond the two adjacencies, and rows held per replica.
    edge_memory: int = 0
    row_memory: int = 1
    #: Above this many edges per rank, the CPU's fused solver recomputes the per-edge numbers.
    kept_edges: float = math.inf
    value_bytes: int = 4  # the size of an edge's value in the shard

    def for_values(self, value_bytes: int) -> "Workload":
        """Return the workload for edge values of `value_bytes` bytes.

        Clicks have no values, and so need no per-edge numbers unless they are split into batches.
        """
        numbers = self.edge_memory if value_bytes or self.batches > 1 else 0
        return replace(self, value_bytes=value_bytes, edge_memory=numbers)

    def side(self, side: str) -> SideWork:
        return self.users if side == "users" else self.items

    def plus(self, other: "Workload", times: float) -> "Workload":
        """Add `times` epochs of an algorithm that has tables of its own on the same grid."""
        wider = other.dim / self.dim
        rows = {"exchanged_rows": wider, "turns": wider, "row_passes": wider, "products": wider**2}
        rows |= {"shared_rows": wider, "fetched_rows": wider, "grams": wider**2}

        def sums(mine: Any, theirs: Any, names: Iterable[str]) -> dict[str, Any]:
            more = {name: times * rows.get(name, 1) * getattr(theirs, name) for name in names}
            return {name: getattr(mine, name) + more[name] for name in more}

        per_side = [spec.name for spec in fields(SideWork)]
        totals = ("edge_dots", "grams", "shared_rows", "gram_calls", "fetched_rows")
        fetches = self.fetched_numbers is not None and other.fetched_numbers is not None
        return replace(
            self,
            users=SideWork(**sums(self.users, other.users, per_side)),
            items=SideWork(**sums(self.items, other.items, per_side)),
            **sums(self, other, totals),
            fetched_numbers=self.fetched_numbers if fetches else None,
            edge_memory=self.edge_memory + other.edge_memory,
            row_memory=self.row_memory + math.ceil(wider * other.row_memory),
        )
