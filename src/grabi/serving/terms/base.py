"""What a term of the score offers. All ranks must call each method."""

from typing import NamedTuple

import numpy as np

from grabi.models.user_edges import UserEdges
from grabi.serving.catalogue import Queries


class Reasons(NamedTuple):
    """Why users get items. Each user has a table, with a row per item and a column per own edge."""

    #: What each edge contributes.
    amounts: list[np.ndarray]
    #: Further tables, by the names of their columns in the result.
    more: dict[str, list[np.ndarray]]


class Term:
    def acts(self, keep_seen: bool) -> bool:
        """Whether it can change such lists."""
        return True

    def offsets(self) -> np.ndarray | float:
        """What each of this rank's items gains in every user's list."""
        return 0.0

    def added_to(self, queries: Queries, history: UserEdges) -> Queries:
        """The queries of these users, with this term."""
        raise NotImplementedError

    def explained(
        self,
        reasons: Reasons,
        vectors: np.ndarray,
        history: UserEdges,
        users: np.ndarray,
        items: np.ndarray,
    ) -> Reasons:
        """The reasons for some pairs of a row of `history` and an item, with this term's."""
        return reasons
