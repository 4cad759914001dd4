"""What a column's name says about its role."""

import functools
import re
from typing import NamedTuple

#: The words for each role: its own, those that usually mean it, and those that only may.
_WORDS = {
    "user": (
        "user uid u",
        "customer member visitor reviewer client account person reader listener player "
        "kunde nutzer benutzer utilisateur usuario cliente utente",
        "doc document row source src",
    ),
    "item": (
        "item iid i",
        "movie product asin isbn book artist song track article game anime business place venue "
        "sku film artikel produkt produit producto prodotto pelicula",
        "app word term col column target dst",
    ),
    "value": (
        "rating ratings value val",
        "score stars overall count counts playcount plays weight clicks views quantity r "
        "note nota bewertung voto",
        "liked like recommended",
    ),
    "time": (
        "timestamp time datetime date ts unixreviewtime createdat eventtime day datum zeit fecha",
    ),
    "event": ("event eventtype action actiontype behavior behaviortype behaviour interactiontype",),
}
ROLES = tuple(_WORDS)
OWN, USUAL, POSSIBLE, LAST_RESORT = range(4)
IDENTIFIER = re.compile(r"(id|idx|index|key|no|number|uuid)$")


class Meaning(NamedTuple):
    """Meanings sort from the surest. Of two with the same word, an id beats a bare name."""

    role: str
    doubt: int
    place: int
    is_bare: bool
    word: str


@functools.lru_cache(maxsize=1024)
def meaning(name: str) -> Meaning | None:
    whole = bare(name)
    stem = IDENTIFIER.sub("", whole)
    last = bare(re.split(r"[\s_-]+", name.strip())[-1])  # "Book-Rating", "parent_asin"
    for role, tiers in _WORDS.items():
        if role in ("user", "item"):
            readings = [(whole, 0), (stem, 0), (stem.removesuffix("name"), LAST_RESORT)]
            readings += [(last, LAST_RESORT)] * (last in ("asin", "isbn", "sku"))
        else:
            readings = [(whole, 0)] + [(last, LAST_RESORT)] * (role != "event")
        for word, least in readings:
            for doubt, known in enumerate(map(str.split, tiers)):
                if word in known:
                    return Meaning(role, max(doubt, least), known.index(word), stem == whole, word)
    return None


@functools.lru_cache(maxsize=1024)
def bare(name: str) -> str:
    """`//userID` and RecBole's `user_id:token` are both `userid`."""
    return re.sub(r"[\W_]", "", re.sub(r":(token|float)$", "", name).casefold())
