"""Answers requests, as tables of the user's own ids."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from grabi.base.errors import require
from grabi.base.notices import notify
from grabi.data.directory import UNKNOWN, Directory
from grabi.data.edges import other
from grabi.data.ids import from_numpy
from grabi.data.sparse_rows import SparseRows
from grabi.kernels.api import Scorer
from grabi.models.embedding import Embedding
from grabi.models.trained import TrainedModel
from grabi.native.jit import jit
from grabi.serving import ranks
from grabi.serving.catalogue import Catalogue, Filter, Queries, Ranking
from grabi.serving.explanations import with_reasons
from grabi.serving.history import History
from grabi.serving.request import Request, Subjects, count_unknown, denied_partners, filter_of
from grabi.serving.retriever import Catalogues, QueryBatch, Retriever


class Recommender:
    """A model that is ready to answer, from any thread. What requests share is made once.

    Inside a job all ranks must call each method, and each yields its own share of the rows.
    """

    def __init__(self, model: TrainedModel, scorer: Scorer) -> None:
        self.model, self.scorer = model, scorer
        self.catalogues = Catalogues.by_side(model, scorer)

    def recommend(self, request: Request) -> Iterator[pa.Table]:
        """The top k items for each user, or users for each item, in blocks of bounded size."""
        model, side, history = self.model, request.side, request.history
        require(not (request.because and side == "items"), "because explains only lists for users.")
        trained, partners = model.side(side).directory, model.side(other(side)).directory
        known = history.users if history else trained
        id_type = (known if request.ids is None else trained).id_type
        asked = trained.spelled(request.ids) if history and request.ids is not None else request.ids
        subjects = Subjects.of(known, asked, id_type)
        wanted = filter_of(partners, request.allow, request.deny)
        count = len(subjects.rows) * model.world.size
        retriever = Retriever(
            model, self.catalogues, side, wanted, count, request.keep_seen, request.rules
        )
        denied, cold = denied_partners(request, subjects, trained, partners), 0
        own_rows, trained_rows = (
            _rows_with_history(subjects, history, model.users) if history else (subjects.rows,) * 2
        )

        for block in _blocks(retriever.catalogue, subjects, request.k * (request.because or 1)):
            if history:
                batch = self._folded(retriever, history, own_rows[block], trained_rows[block])
            else:
                batch = retriever.trained(trained_rows[block], with_history=bool(request.because))
            if denied:
                barred = denied.pick(np.arange(block.start, block.stop))
                batch = batch._replace(excluded=batch.excluded.joined(barred))
            cold += int(np.count_nonzero(batch.cold))
            rows, numbers, *rest = _flattened(*retriever.best(batch, request.k))
            names = side.removesuffix("s"), other(side).removesuffix("s")
            table = _table(names, subjects.ids_at(rows + block.start), partners, numbers, *rest)
            if request.flag_fallback:
                flags = from_numpy(batch.cold[rows].view(np.uint8)).cast(pa.bool_())
                table = table.append_column("fallback", flags)
            if request.because:
                table = with_reasons(table, retriever, batch, rows, numbers, request.because)
            yield table
        if count := model.world.all_sum(cold):
            fallback = "the biases alone" if model.family.ranker.has_biases else "popularity"
            message = f"Nothing is known of {count:,} of the {side}, whose lists follow {fallback}."
            notify(model.world, message, warning=True)

    def similar(self, request: Request) -> Iterator[pa.Table]:
        """The vertices of the same side with the highest cosine. An unknown id has none."""
        require(not request.denied_pairs, "Pairs in deny can act only on recommendations.")
        require(request.ids is not None or not request.together, "together needs a list of ids.")
        everyone = self.catalogues[request.side].by_cosine
        directory, world = everyone.directory, everyone.directory.group
        subjects = Subjects.of(directory, request.ids, directory.id_type)
        if count := world.all_sum(count_unknown(subjects.rows)):
            message = f"The model has not seen {count:,} of the {request.side}, which are left out."
            notify(world, message, warning=True)
            subjects = Subjects(directory, subjects.rows[subjects.rows != UNKNOWN])
        wanted = filter_of(directory, request.allow, request.deny)
        count = 1 if request.together else len(subjects.rows) * world.size
        side = self.catalogues[request.side]
        selection = side.selection(request.rules)
        catalogue = selection.catalogue(everyone, lambda: everyone.vectors[side.sampled_rows()])
        catalogue, wanted = catalogue.for_queries(wanted, count)
        names = request.side.removesuffix("s"), "similar"

        def best(queries: Queries) -> Ranking:
            return selection.top(catalogue, queries, request.k, wanted)

        if request.together:
            rows, *found = _flattened(*best(_mean_direction(everyone, subjects.rows)))
            yield _table(names, pa.nulls(len(rows)), directory, *found).drop_columns(names[0])
            return
        for block in _blocks(catalogue, subjects, request.k):
            own = subjects.rows[block]
            themselves = SparseRows(np.arange(len(own) + 1), own + directory.first)
            rows, *found = _flattened(*best(Queries(everyone.vectors.take(own, 0), themselves)))
            yield _table(names, subjects.ids_at(rows + block.start), directory, *found)

    def explain(self, user: pa.Array, item: pa.Array, k: int) -> pa.Table:
        """The k of a user's own items that count most for one item.

        It needs a model on one rank.
        """
        users, items = self.model.users.directory, self.model.items.directory
        require(len(user) == len(item) == 1, "explain takes one user and one item.")
        row, number = users.find(user), items.find(item)
        for role, found, given in (("user", row, user), ("item", number, item)):
            require(found[0] != UNKNOWN, f"The model has not seen the {role} {given[0].as_py()!r}.")
        pair = [users.fetch_typed_ids(row), items.fetch_typed_ids(number)]
        retriever = Retriever(self.model, self.catalogues, "users", Filter(), 1, keep_seen=True)
        batch = retriever.trained(row, with_history=True)
        table = pa.Table.from_arrays(pair, ["user", "item"])
        return with_reasons(table, retriever, batch, np.zeros(1, np.int32), number, k)

    def _folded(
        self, retriever: Retriever, history: History, rows: np.ndarray, known: np.ndarray
    ) -> QueryBatch:
        """Fold in users, given their `rows` in the history and their `known` rows in the model.

        A user who is not in the history keeps the trained vector.
        """
        edges, keeps = history.edges.pick(rows), history.adds | (rows == UNKNOWN)
        if not self.model.world.all_sum(int(np.count_nonzero(keeps))):
            return retriever.folded(edges, known)
        trained = self.model.seen.user_edges.pick(np.where(keeps, known, UNKNOWN))
        batch = retriever.folded(trained.joined(edges), known)
        absent = (rows == UNKNOWN) | (keeps & batch.cold)  # features may be all that is known
        kept = retriever.trained(known[absent])
        for table, theirs in zip(batch[:3], kept[:3], strict=True):
            table[absent] = theirs
        return batch


def _rows_with_history(
    subjects: Subjects, history: History, trained: Embedding
) -> tuple[np.ndarray, np.ndarray]:
    """The subjects' rows in the history and in the model. Where one does not count, it is UNKNOWN.

    A history without a known item does not count, and so does not replace the model's row.
    """
    rows = np.where(np.append(history.edges.degrees, 0)[subjects.rows], subjects.rows, UNKNOWN)
    if history.adds or trained.has_priors or count_unknown(rows):
        return rows, subjects.rows_in(trained.directory)
    return rows, np.full(len(rows), UNKNOWN, np.int32)


def _mean_direction(catalogue: Catalogue, rows: np.ndarray) -> Queries:
    """One query on rank 0, for all ranks' `rows` together. It excludes them."""
    world, first = catalogue.directory.group, catalogue.directory.first
    members = np.array(
        [n for some in world.all_gather((rows + first).tolist()) for n in some], "i4"
    )
    centre = world.all_sum(catalogue.vectors[rows].sum(0, keepdims=True))
    count = int(world.rank == 0 and len(members) > 0)
    excluded = SparseRows(np.array([0, len(members)])[: count + 1], members)
    return Queries(centre[:count] / (np.linalg.norm(centre) or 1), excluded)


def _blocks(catalogue: Catalogue, subjects: Subjects, k: int) -> list[slice]:
    """At least one block, so that even an empty answer has its columns."""
    directory, count = catalogue.directory, len(subjects.rows)
    own_bytes = max(directory.group.all_gather(subjects.id_bytes))
    id_bytes = own_bytes + 2 * directory.id_bytes
    return ranks.query_blocks(catalogue, count, k, id_bytes) or [slice(0, 0)]


def _table(
    names: tuple[str, str], subjects: pa.Array, partners: Directory, *found: np.ndarray
) -> pa.Table:
    numbers, places, scores = found
    columns = [subjects, partners.fetch_typed_ids(numbers), from_numpy(places), from_numpy(scores)]
    return pa.Table.from_arrays(columns, [*names, "rank", "score"])


@jit
def _flattened(numbers: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row, number, place from 1 and score of each result that was found."""
    rows, found = np.empty(numbers.size, np.int32), np.empty(numbers.size, np.int32)
    places, found_scores, count = np.empty_like(rows), np.empty(numbers.size, np.float32), 0
    for row in range(len(numbers)):
        for place, number in enumerate(numbers[row]):
            if number != UNKNOWN:
                rows[count], found[count] = row, number
                places[count], found_scores[count] = place + 1, scores[row, place]
                count += 1
    return rows[:count], found[:count], places[:count], found_scores[:count]
