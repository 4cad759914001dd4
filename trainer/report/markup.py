"""HTML in which all text is escaped, unless it was itself built here."""

from html import escape

STYLE = """
:root { color-scheme: light dark; --ink: #2f6fde; --faint: #8884 }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { font-size: 1.15rem; border-bottom: 1px solid var(--faint) }
section { margin-top: 2rem } figure { margin: 0; flex: 1 1 16rem; max-width: 30rem }
figcaption, th { font-weight: 600 } .row { display: flex; flex-wrap: wrap; gap: 1rem 2rem }
.row > table { flex: 1 1 15rem; align-self: start } figure table { width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1rem 0 .1rem 1rem; text-align: right; white-space: nowrap }
tr > :first-child { padding-left: 0; text-align: left; white-space: normal }
td { overflow-wrap: anywhere }
figure tr > :first-child { white-space: nowrap } th { border-bottom: 1px solid var(--faint) }
.track { width: 100% } .bar { height: .8rem; min-width: 1px; background: var(--ink) }
svg { width: 100% } svg text { fill: currentColor; font-size: 12px } line { stroke: var(--faint) }
polyline { fill: none; stroke: var(--ink); stroke-width: 2 } circle { fill: var(--ink) }
"""


class Html(str):
    """Text that is markup already."""


def tag(name: str, *children: str, kind: str | None = None, **attributes: object) -> Html:
    """`kind` is the element's class."""
    pairs = {key.replace("_", "-"): value for key, value in {"class": kind, **attributes}.items()}
    opening = "".join(
        f' {key}="{escape(str(value))}"' for key, value in pairs.items() if value is not None
    )
    inside = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{name}{opening}>{inside}</{name}>")


def table(header: list[str], rows: list[list[str]]) -> Html:
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("table", tag("tr", *(tag("th", cell) for cell in header)), *lines)


def page(title: str, *body: Html) -> str:
    meta = Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width">')
    head = tag("head", meta, tag("title", title), tag("style", Html(STYLE)))
    return "<!doctype html>\n" + tag("html", head, tag("body", *body), lang="en")
