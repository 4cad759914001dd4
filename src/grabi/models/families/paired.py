"""A model of ratings that both predicts and recommends."""

from dataclasses import dataclass
from typing import Any

from grabi.data.features import Features
from grabi.models.embedding import Embedding
from grabi.models.families.base import Factorization

#: What the names of the ranker's tables start with.
PREFIX = "ranker_"


@dataclass(frozen=True, eq=False)
class Paired:
    """Two sets of vectors for the same ids.

    What a user would rate highly is a poor guide to what they will pick, so the `predictor`
    predicts ratings, and the `ranker` makes the lists.
    """

    predictor: Factorization
    ranker: Factorization

    @property
    def parts(self) -> tuple[Factorization, ...]:
        return self.predictor, self.ranker

    def with_ids(self, side: str, features: Features) -> "Paired":
        return Paired(*(part.with_ids(side, features) for part in self.parts))

    def gathered(self) -> "Paired":
        return Paired(*(part.gathered() for part in self.parts))

    def tables(self) -> dict[str, Embedding]:
        theirs = {PREFIX + name: table for name, table in self.ranker.tables().items()}
        return self.predictor.tables() | theirs

    def manifest(self) -> dict[str, Any]:
        return self.predictor.manifest() | {"ranker": self.ranker.manifest()}
