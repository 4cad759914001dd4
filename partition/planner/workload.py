"""An algorithm's epoch in the grid's terms, which is all that the cost model knows of it."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class SideWork:
    """What an epoch does for a vertex of one side, or for each batch that touches the vertex."""

    # Between a mirror and its master, in one direction or the other.
    exchanged_rows: int = 0
    exchanged_numbers: int = 0
    # Across the layers, for a master: numbers summed, and rows turned from columns or back.
    dots: int = 0
    turns: int = 0
    # How many exchanges those take: among replicas, and across the layers.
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
    shared_rows: int = 0  # and single rows likewise
    gram_calls: int = 0  # how many sums those take
    broadcast_bytes: int = 0  # from one rank to each other
    batches: int = 1
    #: Numbers beside a row when it is fetched; None if the algorithm cannot make vertices whole.
    fetched_numbers: int | None = None
    #: Numbers held per edge beyond the two adjacencies, and rows held per replica.
    edge_memory: int = 0
    row_memory: int = 1
    #: With more edges than this on a rank, the CPU's fused solver holds no such numbers.
    kept_edges: float = math.inf
    value_bytes: int = 4  # of an edge's value, as the shard holds it

    def for_values(self, value_bytes: int) -> "Workload":
        """Clicks have 0. Then one number stands for all edges, unless they are cut into batches."""
        numbers = self.edge_memory if value_bytes or self.batches > 1 else 0
        return replace(self, value_bytes=value_bytes, edge_memory=numbers)

    def side(self, side: str) -> SideWork:
        return self.users if side == "users" else self.items
