"""Moving nodes between up to 8 parts, against a smoothed count of mirrors.

A node pays Σ q^(the net's other pins in that part) over its nets. At q = 0 that is the mirrors
it causes. A higher q also rewards thinning a net out of a part, which no single move completes.
"""

import numpy as np

from grabi.native.jit import jit
from grabi.native.row_vectors import as_rows, axpy, load, store, zero
from grabi.partition.cuts.refine.hypergraph import Hypergraph

WAYS = 8
LOAD_PRICE = 1.5  # what a full part costs a node, per pin
OVERFILL = 0.3  # early passes may exceed the caps by this much, or full parts block all moves
_POWERS = 256


def anneal(graph: Hypergraph, parts: np.ndarray, caps: np.ndarray, schedule: np.ndarray) -> float:
    """Improve `parts` with a pass for each q, and return the mirrors. Part −1 means none yet."""
    tolls = np.empty((len(graph.net_weights), WAYS), np.float32)
    costs = np.empty((1, WAYS), np.float32)
    price = LOAD_PRICE * len(graph.nets) / graph.node_weights.sum()
    return _anneal(
        graph,
        parts,
        caps,
        schedule,
        tolls,
        as_rows(tolls),
        costs[0],
        as_rows(costs),
        np.float32(price),
    )


@jit
def _anneal(
    graph: Hypergraph,
    parts: np.ndarray,
    caps: np.ndarray,
    schedule: np.ndarray,
    tolls: np.ndarray,
    toll_rows: np.ndarray,
    costs: np.ndarray,
    cost_row: np.ndarray,
    price: np.float32,
) -> float:
    starts = graph.node_starts
    nets = graph.nets
    weights = graph.node_weights
    net_weights = graph.net_weights
    counts, loads = np.zeros((len(net_weights), WAYS), np.int32), np.zeros(WAYS, np.int64)
    for node, part in enumerate(parts):
        if part >= 0:
            loads[part] += weights[node]
            for pin in range(starts[node], starts[node + 1]):
                counts[np.uint32(nets[np.uint64(pin)]), np.uint8(part)] += 1

    powers = np.zeros(_POWERS, np.float32)
    inverse = np.zeros(WAYS, np.float32)
    for part in range(len(caps)):
        inverse[part] = 1 / caps[part]
    for step, q in enumerate(schedule):
        over = np.float32(1 + OVERFILL * max(0, 1 - (step + 1) / (0.7 * len(schedule))))
        for count in range(_POWERS):
            powers[count] = q**count if q**count > 1e-9 else 0
        for net in range(len(net_weights)):
            for part in range(WAYS):
                tolls[net, part] = (
                    net_weights[net] * powers[np.uint32(min(counts[net, part], _POWERS - 1))]
                )

        for node in range(len(parts)):
            total = zero(toll_rows)
            for pin in range(starts[node], starts[node + 1]):
                total = axpy(1, load(toll_rows, nets[np.uint64(pin)]), total)
            store(cost_row, 0, total)
            here, weight = parts[node], weights[node]
            if here >= 0:
                costs[here] /= q  # its own pins are not "other"
                loads[here] -= weight
            best, least = 0, np.float32(np.inf)
            for part in range(len(caps)):
                fill = np.float32(loads[part] + weight) * inverse[part]
                fine = (
                    np.float32(1) + np.float32(100) * (fill - over)
                    if fill > over
                    else np.float32(0)
                )
                cost = costs[part] + np.float32(weight) * (price * fill + fine)
                if cost < least:
                    best, least = part, cost
            loads[best] += weight
            if best != here:
                parts[node] = best
                for pin in range(starts[node], starts[node + 1]):
                    net = nets[np.uint64(pin)]
                    for part, change in ((np.int64(here), -1), (best, 1)):
                        if part >= 0:
                            counts[net, part] += change
                            tolls[net, part] = (
                                net_weights[net]
                                * powers[np.uint32(min(counts[net, part], _POWERS - 1))]
                            )

    mirrors = 0.0
    for net in range(len(net_weights)):
        reached = 0
        for part in range(WAYS):
            reached += counts[net, part] > 0
        mirrors += net_weights[net] * (reached - 1)
    return mirrors
