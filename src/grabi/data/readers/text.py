"""A text file, however it is compressed and encoded, as blocks of whole UTF-8 lines."""

import codecs
import contextlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from grabi.base.errors import GrabiError, require
from grabi.storage.files import Location, explained, is_data

BLOCK_BYTES = 1 << 22
MAX_LINE_BYTES = 1 << 24

_HEAD_BYTES = 1 << 20
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zXZ\0": "xz",
}
_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


@dataclass
class Block:
    offset: int  # in the decoded text
    text: bytes


class TextFile:
    def __init__(
        self, location: Location, encoding: str | None = None, member: str | None = None
    ) -> None:
        """`member` names a file within the zip archive at `location`."""
        self.location, self.member = location, member
        self.compression: str | None = None
        with self._stream() as stream:
            magic = stream.read(10)
        self.compression = next((c for m, c in _COMPRESSIONS.items() if magic.startswith(m)), None)
        with self._stream() as stream:
            raw = stream.read(_HEAD_BYTES)
        self.encoding = encoding or _encoding_of(raw)
        require(self.encoding, f"{self} is neither text nor Parquet.")
        try:
            text = raw.decode(self.encoding, "replace")
        except LookupError:
            raise GrabiError(f"Unknown data.encoding '{encoding}'.") from None
        require("\0" not in text, f"{self} is neither text nor Parquet.")
        self.newline = b"\r" if "\r" in text and "\n" not in text else b"\n"
        #: The first lines, for detection.
        self.head = re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff"), maxsplit=1000)
        if len(self.head) > 1000 or (len(raw) == _HEAD_BYTES and len(self.head) > 1):
            self.head.pop()
        self.quoted = '"' in text

    def __str__(self) -> str:
        return f"{self.location}/{self.member}" if self.member else str(self.location)

    def blocks(
        self, part: int = 0, parts: int = 1, skip: int = 0, quoted: bool = False
    ) -> Iterator[Block]:
        """One part of the lines after the first `skip`. If `quoted`, a field may span lines.

        Only a plain file can be entered in the middle. Otherwise part 0 is all of it.
        """
        start, stop = 0, None
        if self.compression or self.member or self.encoding != "utf-8" or (quoted and self.quoted):
            if part:
                return
        elif parts > 1:
            start, stop = (self._boundary(n, parts, skip) for n in (part, part + 1))
        offset, rest = start, b""
        for chunk in self._chunks(start, stop):
            rest += chunk
            end = self._last_break(rest, quoted) if chunk else len(rest)
            if offset == 0 and end:
                begin = self._after_lines(rest, skip)
                if end < begin or (chunk and begin == len(rest)):
                    end = 0
                else:
                    offset, rest, end = begin, rest[begin:], end - begin
            first_line = rest.find(self.newline) if end else len(rest)
            if first_line > MAX_LINE_BYTES:
                raise GrabiError(
                    f"{self}, line {self.line_at(offset)}: a line, or a quote that is never "
                    f"closed, is longer than the limit of {MAX_LINE_BYTES >> 20} MiB."
                )
            if end:
                yield Block(offset, rest[:end])
                offset, rest = offset + end, rest[end:]

    def line_at(self, offset: int) -> int:
        """The number of the line at `offset`. It reads up to there, so it is for errors only."""
        line = 1
        for chunk in self._chunks(0, None):
            line += chunk.count(self.newline, 0, offset)
            offset -= len(chunk)
            if offset <= 0:
                break
        return line

    def _after_lines(self, text: bytes, lines: int) -> int:
        position = len(codecs.BOM_UTF8) if text.startswith(codecs.BOM_UTF8) else 0
        for _ in range(lines):
            position = text.find(self.newline, position) + 1 or len(text)
        return position

    def _last_break(self, text: bytes, quoted: bool) -> int:
        end = text.rfind(self.newline) + 1
        if quoted and b'"' in text and text.count(b'"', 0, end) % 2:
            # The break may lie in a quoted field. A lone quote, as in 12" vinyl, opens none.
            opening = re.search(rb'(?:^|[,;\t|\r\n])"(?:[^"]|"")*\Z', text[:end])
            if opening:
                return text.rfind(self.newline, 0, opening.start() + 1) + 1
        return end

    def _boundary(self, part: int, parts: int, skip: int) -> int:
        """Where the first line of a part starts."""
        with explained(self.location), self.location.open() as file:
            position = file.size() * part // parts
            if part:
                position = max(position, self._after_lines(file.read_at(_HEAD_BYTES, 0), skip))
            while position and (chunk := file.read_at(1 << 16, position - 1))[:1] != self.newline:
                if position >= file.size():
                    return file.size()
                position += chunk.find(self.newline) if self.newline in chunk else len(chunk)
            return position

    def _chunks(self, start: int, stop: int | None) -> Iterator[bytes]:
        """UTF-8 bytes, and last an empty chunk."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        with self._stream() as stream:
            if start:
                stream.seek(start)
            while chunk := stream.read(
                BLOCK_BYTES if stop is None else min(BLOCK_BYTES, stop - start)
            ):
                start += len(chunk)
                if self.encoding != "utf-8":
                    try:
                        chunk = decoder.decode(chunk).encode()
                    except UnicodeError:
                        raise self.misencoded() from None
                if chunk:
                    yield chunk
        yield b""

    def misencoded(self) -> GrabiError:
        return GrabiError(f"{self} is not all {self.encoding} text. Set data.encoding.")

    @contextlib.contextmanager
    def _stream(self) -> Iterator[Any]:
        with explained(self), _unpacking(self), contextlib.ExitStack() as stack:
            stream = stack.enter_context(self.location.open())
            if self.member:
                stream = stack.enter_context(
                    stack.enter_context(zipfile.ZipFile(stream)).open(self.member)
                )
            if self.compression == "xz":
                stream = stack.enter_context(lzma.open(stream))
            elif self.compression:
                stream = pa.CompressedInputStream(stream, self.compression)
            yield stream


def text_files(location: Location, encoding: str | None) -> list[TextFile]:
    """The file itself, or the members of a zip archive."""
    with explained(location), _unpacking(location), location.open() as stream:
        if stream.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
            return [TextFile(location, encoding)]
        names = zipfile.ZipFile(stream).namelist()
    require(
        not {"[Content_Types].xml", "content.xml"} & {*names},
        f"{location} is a spreadsheet. Save it as CSV.",
    )
    return [
        TextFile(location, encoding, name)
        for name in sorted(names)
        if not name.endswith("/") and is_data(name)
    ]


@contextlib.contextmanager
def _unpacking(file: object) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError) as error:
        raise GrabiError(f"Cannot unpack {file}: {error}") from None


def _encoding_of(head: bytes) -> str:
    """Valid UTF-8 always wins, because ids are no prose to judge a reading by."""
    import charset_normalizer

    if len(head) == _HEAD_BYTES:  # end before two ASCII bytes, and so between two characters
        head = head[
            : next((n for n in range(len(head) - 4, 0, -4) if head[n : n + 2].isascii()), 0)
        ]
    among = _WIDE if b"\0" in head else _NARROW
    found = charset_normalizer.from_bytes(head, cp_isolation=among, threshold=100)
    best = min(found, key=lambda match: match.encoding != "utf_8", default=None)
    return codecs.lookup(best.encoding).name if best else ""
