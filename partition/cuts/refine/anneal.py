"""Refine a partition into up to 8 parts, by moving nodes to lower a smoothed count of mirrors.

A node's cost in a part is the sum over its nets of q^(the net's other pins in that part). At q = 0
that is the number of mirrors that the node causes. A higher q also rewards progress towards
removing a net from a part, which no single move may achieve.
"""

import numpy as np

from grabi.native.jit import jit
from grabi.native.row_vectors import as_rows, axpy, load, store, zero
from grabi.partition.cuts.refine.hypergraph import Hypergraph

WAYS = 8
LOAD_PENALTY = 1.5  # the cost of joining a full part, per pin
OVERFILL = 0.3  # early passes may exceed the caps by this fraction, so that nodes can still move
_POWERS = 256


def anneal(graph: Hypergraph, parts: np.ndarray, caps: np.ndarray, schedule: np.ndarray) -> float:
    """Improve `parts` in place, with one pass per q in `schedule`. Return the number of mirrors.

    The part −1 means that a node is not assigned yet.
    """
    net_costs = np.empty((len(graph.net_weights), WAYS), np.float32)
    costs = np.empty((1, WAYS), np.float32)
    load_penalty = LOAD_PENALTY * len(graph.nets) / graph.node_weights.sum()
    return _anneal(
        graph,
        parts,
        caps,
        schedule,
        net_costs,
        as_rows(net_costs),
        costs[0],
        as_rows(costs),
        np.float32(load_penalty),
    )


@jit
def _anneal(
    graph: Hypergraph,
    parts: np.ndarray,
    caps: np.ndarray,
    schedule: np.ndarray,
    net_costs: np.ndarray,
    net_cost_rows: np.ndarray,
    costs: np.ndarray,
    cost_row: np.ndarray,
    load_penalty: np.float32,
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
        max_fill = np.float32(1 + OVERFILL * max(0, 1 - (step + 1) / (0.7 * len(schedule))))
        for count in range(_POWERS):
            powers[count] = q**count if q**count > 1e-9 else 0
        for net in range(len(net_weights)):
            for part in range(WAYS):
                net_costs[net, part] = (
                    net_weights[net] * powers[np.uint32(min(counts[net, part], _POWERS - 1))]
                )

        for node in range(len(parts)):
            total = zero(net_cost_rows)
            for pin in range(starts[node], starts[node + 1]):
                total = axpy(1, load(net_cost_rows, nets[np.uint64(pin)]), total)
            store(cost_row, 0, total)
            current, weight = parts[node], weights[node]
            if current >= 0:
                costs[current] /= q  # do not count the node's own pins
                loads[current] -= weight
            best, least = 0, np.float32(np.inf)
            for part in range(len(caps)):
                fill = np.float32(loads[part] + weight) * inverse[part]
                overfill_penalty = (
                    np.float32(1) + np.float32(100) * (fill - max_fill)
                    if fill > max_fill
                    else np.float32(0)
                )
                cost = costs[part] + np.float32(weight) * (load_penalty * fill + overfill_penalty)
                if cost < least:
                    best, least = part, cost
            loads[best] += weight
            if best != current:
                parts[node] = best
                for pin in range(starts[node], starts[node + 1]):
                    net = nets[np.uint64(pin)]
                    for part, change in ((np.int64(current), -1), (best, 1)):
                        if part >= 0:
                            counts[net, part] += change
                            net_costs[net, part] = (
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
