"""A file as text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from stages.contract import InputError
from stages.readers.code_pages import guess_code_page
from stages.readers.reading import Reading

_UTF8 = "utf-8-sig"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It starts as the mark of UTF-16 does, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: _UTF8,
}
_GZIP = b"\x1f\x8b"
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15")
_BLOCK_BYTES = 2**20
_SAMPLE_BYTES = 2**16
_LONE_CR = re.compile(rb"\r[^\n]")


@dataclass(frozen=True)
class Text:
    """A text file and how to decode it."""

    path: Path
    name: str
    key: str
    """The catalog key that sets the encoding."""
    compressed: bool
    encoding: str = _UTF8
    plain: bool = False
    """Whether the bytes on disk are UTF-8 with LF or CRLF, so that any line can be sought."""

    @contextmanager
    def raw(self) -> Iterator[BinaryIO]:
        try:
            with gzip.open(self.path) if self.compressed else self.path.open("rb") as file:
                yield cast("BinaryIO", file)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                f"{self.name} cannot be unpacked; it may be truncated or damaged. "
                f"Copy it again. ({error})"
            ) from error

    @contextmanager
    def decoded(self) -> Iterator[TextIO]:
        """The text, with every line end as LF."""
        try:
            with self.raw() as file, io.TextIOWrapper(file, self.encoding) as text:
                yield text
        except UnicodeError:
            raise self.undecodable() from None

    def undecodable(self) -> InputError:
        with self.raw() as file, io.TextIOWrapper(file, self.encoding, "replace") as text:
            lines = enumerate(iter(lambda: text.readline(_BLOCK_BYTES), ""), start=1)
            line = next((number for number, each in lines if "\ufffd" in each), 1)
        tried = self.encoding.removesuffix("-sig").upper()
        return InputError(
            f"{self.name}, line {line}: the text is not {tried}. Set {self.key} to the file's "
            "encoding, such as cp1250 or gbk, or save it as UTF-8."
        )


def open_text(path: Path, name: str, reading: Reading) -> Text:
    """Find the encoding: from a byte-order mark, else the catalog, else the bytes."""
    with path.open("rb") as file:
        text = Text(path, name, f"{reading.block}.encoding", file.read(2) == _GZIP)
    with text.raw() as file:
        start = file.read(_SAMPLE_BYTES)
    if start.startswith(_BINARY):
        raise InputError(f"{name} is not text. Give it its format's ending, such as .xlsx.")
    marked = next((each for mark, each in _MARKS.items() if start.startswith(mark)), None)
    known = marked or _declared(reading.encoding, start) or _unmarked_utf16(start)
    if known not in (None, _UTF8):
        return replace(text, encoding=known)
    try:
        return replace(text, plain=_check_utf8(text))
    except UnicodeDecodeError:
        if known or not (page := guess_code_page(_lines_beyond_ascii(text))):
            raise text.undecodable() from None
        return replace(text, encoding=page)


def _declared(encoding: str | None, start: bytes) -> str | None:
    """The codec for a declared encoding in a file with no byte-order mark."""
    if encoding is None:
        return None
    codec = codecs.lookup(encoding).name
    unmarked = {"utf-16": _unmarked_utf16(start) or "utf-16-le", "utf-32": "utf-32-le"}
    return ({"utf-8": _UTF8, "shift_jis": "cp932"} | unmarked).get(codec, codec)


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and delimiters have a zero as one of their two bytes, always the same one."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _check_utf8(text: Text) -> bool:
    """Decode the whole file, and say whether it is plain."""
    decoder, plain, last = codecs.getincrementaldecoder("utf-8")(), not text.compressed, b""
    with text.raw() as file:
        while block := file.read(_BLOCK_BYTES):
            decoder.decode(block)
            if plain and (last == b"\r" or b"\r" in block):
                plain = not _LONE_CR.search(last + block)
            last = block[-1:]
    decoder.decode(b"", final=True)
    return plain


def _lines_beyond_ascii(text: Text) -> bytes:
    sample = bytearray()
    with replace(text, encoding="latin-1").decoded() as file:
        while len(sample) < _SAMPLE_BYTES and (line := file.readline(_BLOCK_BYTES)):
            if not line.isascii():
                sample += line.encode("latin-1")
    return bytes(sample)
