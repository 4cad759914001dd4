"""Guess a column's role from its name."""

import functools
import re
from typing import NamedTuple

#: The words for each role, in the three tiers CERTAIN, LIKELY and POSSIBLE.
_WORDS = {
    "user": (
        "user uid u",
        "customer member visitor reviewer client account person reader listener player profile "
        "kunde nutzer benutzer utilisateur usuario cliente utente",
        "doc document row source src",
    ),
    "item": (
        "item iid i",
        "movie product asin isbn book artist song track article game anime business place venue "
        "sku film content artikel produkt produit producto prodotto pelicula",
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
    "event": (
        "event eventtype action actiontype behavior behaviortype behaviour interactiontype",
        "feedback reaction",
    ),
    "weight": (),  # only `data.weight` names this one
}
#: What a column of values holds, if its name says so. `other` is a number that is no value.
_VALUE_WORDS = {
    "ratings": "rating ratings stars star overall note nota bewertung voto liked like recommended",
    "amounts": "count counts playcount plays listens clicks views visits quantity qty amount units "
    "purchases orders frequency hours minutes seconds duration playtime menge anzahl",
    "other": "price prices unitprice cost preis prix precio discount age year position rank "
    "lat latitude lon lng longitude zip zipcode postcode",
}
#: Kinds of event that speak against an item.
AGAINST = re.compile(
    r"dislike.*|unlike.*|thumbs?down|downvote.*|hate[ds]?|negative|notinterested|hid(e|den)"
    r"|block(ed)?|dismiss(ed)?|skip(ped|s)?|return(ed|s)?|refund.*|remove.*|cancel.*"
)
#: Kinds of event that tell of such a column before its first dislike.
IN_FAVOUR = re.compile(r"liked?|loved?|thumbs?up|upvote.*|positive")
ROLES = tuple(_WORDS)
ID_ROLES = ("user", "item")
CERTAIN, LIKELY, POSSIBLE, LAST_RESORT = range(4)
ID_SUFFIX = re.compile(r"(id|idx|index|key|no|number|uuid)$")


class RoleGuess(NamedTuple):
    """A role that a name suggests. The surest guess sorts first, so `movie_id` beats `movie`."""

    role: str
    tier: int
    rank_in_tier: int
    lacks_id_suffix: bool
    word: str


@functools.lru_cache(maxsize=1024)
def guess_role(name: str) -> RoleGuess | None:
    whole = normalize_name(name)
    stem = ID_SUFFIX.sub("", whole)
    last = normalize_name(re.split(r"[\s_-]+", name.strip())[-1])  # "Book-Rating", "parent_asin"
    for role, tiers in _WORDS.items():
        # Each word to look up, with the best tier that it can reach.
        words = [(whole, CERTAIN)]
        if role in ID_ROLES:
            words += [(stem, CERTAIN), (stem.removesuffix("name"), LAST_RESORT)]
        if last in ("asin", "isbn", "sku") or role in ("value", "time"):
            words.append((last, LAST_RESORT))
        for word, best_tier in words:
            for tier, known in enumerate(map(str.split, tiers)):
                if word in known:
                    tier = max(tier, best_tier)
                    return RoleGuess(role, tier, known.index(word), stem == whole, word)
    return None


@functools.lru_cache(maxsize=1024)
def guess_value_kind(name: str) -> str | None:
    """Return `ratings`, `amounts` or `other`, if a column's name or its last word says which."""
    last = re.split(r"[\s_-]+|(?<=[a-z])(?=[A-Z])", re.sub(r":(token|float)$", "", name.strip()))[
        -1
    ]
    words = {normalize_name(name), normalize_name(last)}
    return next((kind for kind, known in _VALUE_WORDS.items() if words & {*known.split()}), None)


@functools.lru_cache(maxsize=1024)
def normalize_name(name: str) -> str:
    """Drop case and punctuation: `//userID` and RecBole's `user_id:token` both give `userid`."""
    return re.sub(r"[\W_]", "", re.sub(r":(token|float)$", "", name).casefold())
