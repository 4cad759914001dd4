"""Quotes in delimited text. A parser that took every one at its word would swallow rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from grabi.native.jit import inline, jit

#: Odd fields: text follows the closing quote; no quote closes it; it holds what look like rows.
TRAILED, OPEN, ROWS = range(3)
_QUOTE, _BACKSLASH, _SPACE, _CR, _LF = b'"\\ \r\n'


class BadQuote(Exception):
    def __init__(self, position: int, reason: str) -> None:
        self.position, self.reason = position, reason


@dataclass
class Quoting:
    """`style` is data.quotes. `is_row` says whether a line's cells are like the table's."""

    separator: bytes
    width: int
    style: str
    skips_bad_rows: bool
    is_row: Callable[[list[str]], bool]
    doubts: list[str]

    def whole_rows(self, text: bytes, final: bool) -> tuple[int, bytes]:
        """How much of `text` is whole rows, and those with each odd field quoted as written."""
        escape = _BACKSLASH if self.style == "backslash" else _QUOTE
        data, separator = np.frombuffer(text, np.uint8), self.separator[0]
        patches: list[tuple[int, int, bytes]] = []
        row = stop = 0
        while True:
            kind, row, start, stop = _next_odd(
                data, row, stop, separator, escape, self.width, final
            )
            if kind < 0:
                break
            if kind == ROWS and not self._swallows_rows(text[row:stop]):
                continue
            spoiler = b""
            if kind != TRAILED:
                self._require_lenience(kind, start)
                stop = _field_end(data, start, separator)
                if self.separator != b"\t":
                    spoiler = self.separator * self.width  # so that the row is skipped
            literal = text[start:stop].replace(b'"', bytes([escape, _QUOTE]))
            patches.append((start, stop, b'"%s"%s' % (literal, spoiler)))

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
        if self.style != "auto":
            return False
        if separator == "\t":  # few writers quote a tab
            return True
        alike = all(self.is_row(line.split(separator) + [""] * self.width) for line in lines)
        if alike and len(lines) == 1:
            self.doubts.append(
                "A quoted field holds a line that looks like a row. See data.quotes."
            )
        return alike and len(lines) > 1

    def _require_lenience(self, kind: int, position: int) -> None:
        if self.separator != b"\t" and not self.skips_bad_rows:
            reasons = {
                OPEN: "a quote is never closed; data.quotes=none takes quotes for text",
                ROWS: "a quoted field holds lines that look like rows; data.quotes=double takes "
                "them for text, and data.quotes=none for rows",
            }
            raise BadQuote(position, reasons[kind])


@inline
def _is_break(byte: int) -> bool:
    return (byte == _LF) | (byte == _CR)


@jit
def _field_end(text: np.ndarray, at: int, separator: int) -> int:
    while at < len(text) and text[at] != separator and not _is_break(text[at]):
        at += 1
    return at


@jit
def _next_odd(
    text: np.ndarray, row: int, at: int, separator: int, escape: int, width: int, final: bool
) -> tuple[int, int, int, int]:
    """The next odd field from `at` on: its kind, its row's start, and its span.

    At the end the kind is −1, and the row is the one that is not yet whole.
    """
    size = len(text)
    while at < size:
        if text[at] != _QUOTE or not (at == row or text[at - 1] == separator):
            row = at + 1 if _is_break(text[at]) else row
            at += 1
            continue
        start, breaks, at = at, 0, at + 1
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
        trailed = False
        for position in range(at + 1, stop):
            trailed |= text[position] != _SPACE
        if at >= size or (trailed and breaks):
            return OPEN, row, start, stop
        if trailed:
            return TRAILED, row, start, stop
        if breaks and _full_lines(text, row, stop, separator, width):
            return ROWS, row, start, stop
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
