"""Read a text file, however it is compressed and encoded, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grabi.base.errors import GrabiError, require
from grabi.data.readers.inputs import HEAD_BYTES, InputFile
from grabi.data.readers.quotes import BadQuote, Quoting

BLOCK_BYTES = 1 << 22
MAX_LINE_BYTES = 1 << 24

_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
#: Western words have few accented letters in a row. Other scripts, read as Windows-1252, have whole
#: words of them, and Shift-JIS has signs such as `ƒ` before ASCII.
_OTHER_SCRIPT = re.compile(
    r"(?<![A-Za-z\x80-\xff])(?![äöüÄÖÜßé]+(?![\x80-\xff]))[\x80-\xff]{2,}(?![A-Za-z\x80-\xff])"
    r"|(?![äöüÄÖÜßé]{4})[\x80-\xff]{4,}|\x83[@-~]|[\x81-\x9f][@\[-`{-~]".encode("cp1252")
)


@dataclass
class Block:
    text: bytes
    #: Where its part of the file starts, and how many lines of the part come before it.
    part_start: int
    lines_before: int


class TextFile:
    """A text file whose encoding is given, or detected from its first bytes `raw`."""

    def __init__(self, file: InputFile, raw: bytes, encoding: str | None = None) -> None:
        self.file, self._raw, self._is_encoding_given = file, raw, bool(encoding)
        #: "ascii" is provisional: the first block that holds any other byte decides.
        self.encoding = encoding or _encoding_of(raw, whole=len(raw) < HEAD_BYTES)
        require(self.encoding, f"{self} is neither text nor a table that grabi knows.")
        try:
            self._text = raw.decode(self.encoding, "replace").removeprefix("\ufeff")
        except (LookupError, UnicodeError):
            raise GrabiError(f"Unknown data.encoding '{encoding}'.") from None
        if "\0" in self._text and not encoding:
            line = self._text.count("\n", 0, self._text.index("\0")) + 1
            raise GrabiError(
                f"{self}, line {line}: a NUL byte, so the file is damaged or is not text. "
                "To read it all the same, set data.encoding."
            )
        self.newline = b"\r" if "\r" in self._text and "\n" not in self._text else b"\n"
        #: Whether a rank can start reading in the middle.
        self.is_splittable = file.is_plain and self._is_narrow

    def __str__(self) -> str:
        return str(self.file)

    @cached_property
    def head(self) -> list[str]:
        """The first lines, for detection."""
        return self.first_lines(1000)

    def first_lines(self, count: int) -> list[str]:
        lines = re.split(r"\r\n|\r|\n", self._text, maxsplit=count)
        cut_short = len(lines) > count or (len(self._raw) == HEAD_BYTES and len(lines) > 1)
        return lines[:-1] if cut_short else lines

    def forget_head(self) -> None:
        """Free the first lines after detection, as a folder may have thousands of files."""
        self._text, self._raw = "", self._raw if len(self._raw) < 1 << 14 else b""
        vars(self).pop("head", None)

    def blocks(
        self, part: int = 0, parts: int = 1, skip: int = 0, quoting: Quoting | None = None
    ) -> Iterator[Block]:
        """Yield one part of the lines after the first `skip`. Part 0 may be the whole file."""
        if part and not self.is_splittable:
            return
        start, stop = self._span(part, parts, skip)
        rest, line, skipping = b"", 0, start == 0
        for chunk in self._chunks(start, stop):
            rest += chunk
            if skipping:
                begin = self._after_lines(rest, skip)
                if not chunk or begin < len(rest):
                    rest, line, skipping = rest[begin:], skip, False
            longest = rest.find(self.newline) % (len(rest) + 1)
            final = not chunk or (longest <= MAX_LINE_BYTES < len(rest) - len(chunk))
            end, text = 0, b""
            try:
                end = 0 if skipping else rest.rfind(self.newline) + 1 if chunk else len(rest)
                text = rest[:end]
                if quoting and b'"' in text:
                    end, text = quoting.whole_rows(text, final)
            except BadQuote as bad:
                line += rest.count(self.newline, 0, bad.position)
                raise self._error_at(Block(b"", start, line), bad.reason) from None
            if longest > MAX_LINE_BYTES:
                reason = f"it is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
                raise self._error_at(Block(b"", start, line), reason)
            if end:
                yield Block(self._in_utf8(text), start, line)
                line, rest = line + self._lines_in(rest, end), rest[end:]

    def has_quotes(self, part: int, parts: int) -> bool:
        return any(b'"' in chunk for chunk in self._chunks(*self._span(part, parts, 0)))

    def line_of(self, block: Block) -> int:
        """Return the number of a block's first line. This reads up to there: use it for errors."""
        earlier = self._chunks(0, block.part_start) if block.part_start else []
        return 1 + block.lines_before + sum(chunk.count(self.newline) for chunk in earlier)

    def decode(self, text: bytes) -> str:
        """Decode bytes of a block, which are UTF-8 unless the file is not in its encoding."""
        try:
            return text.decode()
        except UnicodeError:
            raise self.encoding_error() from None

    def encoding_error(self) -> GrabiError:
        return GrabiError(f"{self} is not all {self.encoding} text. Set data.encoding.")

    @property
    def encoding_name(self) -> str:
        return self.encoding.replace("ascii", "utf-8")

    @property
    def _is_narrow(self) -> bool:
        return self.encoding in ("ascii", "utf-8", "cp1252")

    def _lines_in(self, text: bytes, end: int) -> int:
        """Count the lines in `text[:end]`. NumPy is ten times as fast as `bytes.count`."""
        return int(np.count_nonzero(np.frombuffer(text, np.uint8, end) == self.newline[0]))

    def _error_at(self, block: Block, reason: str) -> GrabiError:
        return GrabiError(f"{self}, line {self.line_of(block)}: {reason}.")

    def _in_utf8(self, text: bytes) -> bytes:
        if not self._is_narrow or self.encoding == "utf-8" or text.isascii():
            return text
        if self.encoding == "ascii" and not self._is_encoding_given:
            self.encoding = _encoding_of(text.replace(b"\0", b""), whole=True) or "utf-8"
        try:
            return text if self.encoding == "utf-8" else text.decode(self.encoding).encode()
        except UnicodeError:
            raise self.encoding_error() from None

    def _after_lines(self, text: bytes, lines: int) -> int:
        position = len(codecs.BOM_UTF8) if text.startswith(codecs.BOM_UTF8) else 0
        for _ in range(lines):
            position = text.find(self.newline, position) + 1 or len(text)
        return position

    def _span(self, part: int, parts: int, skip: int) -> tuple[int, int | None]:
        if parts == 1 or not self.is_splittable:
            return 0, None
        return self._boundary(part, parts, skip), self._boundary(part + 1, parts, skip)

    def _boundary(self, part: int, parts: int, skip: int) -> int:
        """Return the offset at which the first line of a part starts."""
        with self.file.stream() as file:
            position = file.size() * part // parts
            if part:
                position = max(position, self._after_lines(file.read_at(HEAD_BYTES, 0), skip))
            while position and (chunk := file.read_at(1 << 16, position - 1))[:1] != self.newline:
                if position >= file.size():
                    return file.size()
                position += chunk.find(self.newline) if self.newline in chunk else len(chunk)
            return position

    def _chunks(self, start: int, stop: int | None) -> Iterator[bytes]:
        """Yield the bytes in an encoding that extends ASCII. The last chunk is empty."""
        if self._is_narrow and stop is None and 0 < len(self._raw) < min(HEAD_BYTES, BLOCK_BYTES):
            yield from (self._raw, b"")
            return
        decoder = None if self._is_narrow else codecs.getincrementaldecoder(self.encoding)()
        with self.file.stream() as stream:
            if start:
                stream.seek(start)
            while chunk := stream.read(
                BLOCK_BYTES if stop is None else min(BLOCK_BYTES, stop - start)
            ):
                start += len(chunk)
                try:
                    chunk = decoder.decode(chunk).encode() if decoder else chunk
                except UnicodeError:
                    raise self.encoding_error() from None
                if chunk:
                    yield chunk
        yield b""


def _encoding_of(sample: bytes, whole: bool) -> str:
    """Detect the encoding. Valid UTF-8 always wins, as ids are not prose to judge others by.

    For the same reason no other script's encoding is guessed. Such a file is taken for UTF-8, so
    that an error asks for its encoding if a column that is read needs it.
    """
    wide = 50 * sample.count(0) > len(sample) and sample.count(0) > 1
    if sample.isascii() and not wide:
        return "ascii"
    import charset_normalizer

    if not whole:  # end before two ASCII bytes, and so between two characters
        ends = (n for n in range(len(sample) - 4, 0, -4) if sample[n : n + 2].isascii())
        sample = sample[: next(ends, 0)]
    among = _WIDE if wide or sample.startswith((b"\xff\xfe", b"\xfe\xff")) else _NARROW
    found = charset_normalizer.from_bytes(
        sample, cp_isolation=among, threshold=100, preemptive_behaviour=False
    )
    best = min(found, key=lambda match: match.encoding != "utf_8", default=None)
    if among is _NARROW and (not best or (best.encoding == "cp1252" and not _is_western(sample))):
        return "utf-8"
    return codecs.lookup(best.encoding).name if best else ""


def _is_western(sample: bytes) -> bool:
    others = sum(map(len, _OTHER_SCRIPT.findall(sample)))
    return 4 * others < int(np.count_nonzero(np.frombuffer(sample, np.uint8) > 127))
