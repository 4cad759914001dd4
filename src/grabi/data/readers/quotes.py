"""Check the quotes in delimited text before Arrow parses it.

Arrow trusts every quote. One that is never closed swallows the rows below it without an error,
and `"odd jo" smith` loses its quotes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from grabi.config.data import Data
from grabi.data.readers.schema import Schema
from grabi.native.jit import inline, jit

#: The kinds of irregular quoted field.
SPACE_BEFORE_QUOTE, TEXT_AFTER_QUOTE, UNCLOSED, HOLDS_ROWS = range(4)
_QUOTE, _BACKSLASH, _SPACE, _CR, _LF = b'"\\ \r\n'
_ERRORS = {
    UNCLOSED: ("a quote is never closed", "data.quotes=none takes quotes for text"),
    HOLDS_ROWS: (
        "a quoted field holds lines that look like rows",
        "data.quotes=double takes them for text, and data.quotes=none for rows",
    ),
}


class BadQuote(Exception):
    def __init__(self, position: int, reason: str) -> None:
        self.position, self.reason = position, reason


@dataclass
class Quoting:
    """Finds where quoted rows end, and escapes the quotes that are part of a field's text."""

    separator: bytes
    width: int
    data: Data
    schema: Schema
    #: Says whether the cells of a line look like a row of the table.
    is_row: Callable[[list[str]], bool]
    warnings: list[str]

    def whole_rows(self, text: bytes, final: bool) -> tuple[int, bytes]:
        """Return how many bytes of `text` are whole rows, and those rows, escaped for Arrow."""
        escape = _BACKSLASH if self.data.quotes == "backslash" else _QUOTE
        data, separator = np.frombuffer(text, np.uint8), self.separator[0]
        patches: list[tuple[int, int, bytes]] = []
        row = stop = 0
        while True:
            kind, row, start, stop = _next_irregular(
                data, row, stop, separator, escape, self.width, final, self.schema.is_lenient
            )
            if kind < 0:
                break
            is_regular = kind == HOLDS_ROWS and not self._swallows_rows(text[row:stop])
            if is_regular or kind == SPACE_BEFORE_QUOTE:
                patches.append((start, stop, text[start:stop].lstrip(b" ")))
                continue
            if kind != TEXT_AFTER_QUOTE:
                stop = _field_end(data, start, separator)
            padding = b""
            if not self._is_text(kind):
                if self.data.bad_rows == "error":
                    reason, advice = _ERRORS[kind]
                    raise BadQuote(
                        start, f"{reason}; {advice}" if self.schema.takes_keys else reason
                    )
                padding = self.separator * self.width  # makes the row too wide, so it is skipped
            literal = text[start:stop].replace(b'"', bytes([escape, _QUOTE]))
            patches.append((start, stop, b'"%s"%s' % (literal, padding)))

        pieces: list[bytes] = []
        done = 0
        for start, stop, patch in patches:
            if start < row:
                pieces += text[done:start], patch
                done = stop
        return row, b"".join([*pieces, text[done:row]])

    def _swallows_rows(self, text: bytes) -> bool:
        lines = text.decode(errors="replace").splitlines()[1:]
        separator = self.separator.decode()
        if self.data.quotes != "auto":
            return False
        if separator == "\t":  # few writers quote a tab
            return True
        alike = all(self.is_row(line.split(separator) + [""] * self.width) for line in lines)
        if alike and len(lines) == 1 and self.schema.takes_keys:
            self.warnings.append(
                "A quoted field holds a line that looks like a row. See data.quotes."
            )
        return alike and len(lines) > 1

    def _is_text(self, kind: int) -> bool:
        """Whether the quote that opens an irregular field is part of the field's text."""
        is_tolerated = kind == UNCLOSED and self.schema.is_lenient
        return kind == TEXT_AFTER_QUOTE or is_tolerated or self.separator == b"\t"


@inline
def _is_break(byte: int) -> bool:
    return (byte == _LF) | (byte == _CR)


@jit
def _field_end(text: np.ndarray, at: int, separator: int) -> int:
    while at < len(text) and text[at] != separator and not _is_break(text[at]):
        at += 1
    return at


@jit
def _next_irregular(
    text: np.ndarray,
    row: int,
    at: int,
    separator: int,
    escape: int,
    width: int,
    final: bool,
    skips_spaces: bool,
) -> tuple[int, int, int, int]:
    """Find the next irregular field from `at` on. Return its kind, its row's start and its span.

    If there is none, the kind is −1, and the row is the first that is not yet whole.
    """
    size = len(text)
    while at < size:
        start = at
        while skips_spaces and text[at] == _QUOTE and start > row and text[start - 1] == _SPACE:
            start -= 1
        if text[at] != _QUOTE or not (start == row or text[start - 1] == separator):
            row = at + 1 if _is_break(text[at]) else row
            at += 1
            continue
        breaks, at = 0, at + 1
        while at < size:
            if (
                text[at] == escape
                and at + 1 < size
                and (escape != _QUOTE or text[at + 1] == _QUOTE)
            ):
                at += 1
            elif text[at] == _QUOTE:
                break
            breaks += _is_break(text[at])
            at += 1
        stop = _field_end(text, at + 1, separator)
        if not final and _field_end(text, stop, _LF) >= size:  # the row may go on
            return -1, row, 0, 0
        has_tail = False
        for position in range(at + 1, stop):
            has_tail |= text[position] != _SPACE
        if at >= size or (has_tail and breaks):
            return UNCLOSED, row, start, stop
        if has_tail:
            return TEXT_AFTER_QUOTE, row, start, stop
        if breaks and _full_lines(text, row, stop, separator, width):
            return HOLDS_ROWS, row, start, stop
        if text[start] == _SPACE:
            return SPACE_BEFORE_QUOTE, row, start, stop
        at = stop
    return -1, size if final else row, 0, 0


@jit
def _full_lines(text: np.ndarray, at: int, stop: int, separator: int, width: int) -> bool:
    """Whether each line that the span touches has `width` fields, if quotes mean nothing."""
    separators = 0
    while at < len(text) and (at < stop or not _is_break(text[at])):
        if _is_break(text[at]) and not _is_break(text[at - 1]):
            if separators != width - 1:
                return False
            separators = 0
        separators += text[at] == separator
        at += 1
    return separators == width - 1
