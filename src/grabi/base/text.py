"""Text for people: sizes, and what is safe to show."""

import re


def size(count: float) -> str:
    """A number of bytes, as in "1.5 GB"."""
    import humanize

    return humanize.naturalsize(count)


def printable(text: str) -> str:
    """Ids and paths are the user's text, and must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def public(path: str) -> str:
    """A path without the credentials and parameters that a URI may hold."""
    return re.sub(r"://([^@?]*@)?([^?]*).*", r"://\2", path)
