"""Text for people: sizes, and what is safe to show."""

import re

#: A password may hold a slash and a key an @, so a colon that starts no port marks a login.
URI = re.compile(
    r"(?P<scheme>[^/?]*://)(?:[^/@?:]*(?::(?!\d*/)[^@?]*)?@)?(?P<host>[^/?]*)(?P<key>[^?]*).*", re.S
)


def size(count: float) -> str:
    """A number of bytes, as in "1.5 GB"."""
    import humanize

    return humanize.naturalsize(count)


def printable(text: str) -> str:
    """Ids and paths are the user's text, and must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def public(path: str) -> str:
    """A path without the credentials and parameters that a URI may hold."""
    if not (uri := URI.fullmatch(path)):
        return path
    # This drops more than a parser would, because a URI that is shown is often a malformed one.
    rest = path[uri.end("scheme") :]
    has_port = re.match(r"(\[.*?\]|[^/?@:]*):\d+([/?]|$)", rest) and uri["scheme"][-5:] != "s3://"
    if re.match(r"[^/?@]*:", rest) and not has_port:
        rest = rest.partition("@")[2]
    return uri["scheme"] + re.sub(r"^[^/?]*@", "", rest).partition("?")[0]


def without_secrets(text: str) -> str:
    """A message in which every URI is `public`."""
    return re.sub(r"""\w{0,20}://\S*[^\s.,:;'")\]]""", lambda uri: public(uri[0]), text)
