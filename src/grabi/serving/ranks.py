"""The driver for a model that is spread over several ranks. On one rank it adds nothing.

A request's ids go to their owners. Each rank's queries then visit every rank's catalogue, and the
lists that come back are merged. All ranks must call each function.
"""

import numpy as np

from grabi.comm import Group
from grabi.data.directory import UNKNOWN
from grabi.data.sparse_rows import SparseRows
from grabi.kernels.cpu.rescoring import Bonuses
from grabi.serving.catalogue import BLOCK_NUMBERS, Catalogue, Filter, Queries, Ranking


def top(catalogue: Catalogue, queries: Queries, k: int, wanted: Filter) -> Ranking:
    """The k best of all ranks' candidates, for each of this rank's queries."""
    world, k = catalogue.directory.group, min(k, len(catalogue.directory))
    if world.size == 1:
        return catalogue.top(queries, k, wanted)
    answers = []
    for sender in range(world.size):
        numbers, scores = catalogue.top(_broadcast_from(sender, queries, world), k, wanted)
        rows = np.where(numbers == UNKNOWN, -1, numbers - catalogue.directory.first)
        ties = np.append(catalogue.ties, np.int32(0))[rows]
        answers.append(np.stack([numbers, scores.view(np.int32), ties], axis=2))
    sends, count = [len(some) for some in answers], len(queries.vectors)
    arrived = world.all_to_all_array(np.concatenate(answers), sends, [count] * world.size)
    side_by_side = arrived.reshape(world.size, count, k, 3).transpose(3, 1, 0, 2)
    numbers, bits, ties = side_by_side.reshape(3, count, world.size * k)
    scores = bits.view(np.float32)
    order = np.lexsort((ties, -scores, numbers == UNKNOWN))[:, :k]
    return Ranking(*(np.take_along_axis(table, order, 1) for table in (numbers, scores)))


def query_blocks(catalogue: Catalogue, count: int, k: int, id_bytes: int = 0) -> list[slice]:
    """Divide `count` queries into blocks whose vectors, results and ids take bounded memory."""
    world = catalogue.directory.group
    results = (3 * world.size + id_bytes // 4) * min(k, len(catalogue.directory))
    size = 2 * BLOCK_NUMBERS // (results + catalogue.vectors.shape[1])
    return world.blocks(count, max(1, size))


def _broadcast_from(sender: int, queries: Queries, world: Group) -> Queries:
    """The sender's queries, on every rank."""
    vectors, excluded, bonuses = queries
    mine = [vectors, excluded.starts, excluded.entries, *(a for some in bonuses for a in some)]
    lengths = world.all_gather([len(array) for array in mine])[sender]
    theirs = [world.broadcast(*pair, sender) for pair in zip(mine, lengths, strict=True)]
    width = len(Bonuses._fields)
    bonuses = tuple(Bonuses(*theirs[n : n + width]) for n in range(3, len(theirs), width))
    return Queries(theirs[0], SparseRows(*theirs[1:3]), bonuses)
