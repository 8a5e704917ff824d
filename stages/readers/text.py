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

_WORD = re.compile(r"(?:[A-Za-z]|[^\x00-\x7f\xa0])+")
_ACCENTS = re.compile(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{2,}$")
_SIGN_IN_WORD = re.compile(r"[A-Za-z][\xa1-\xac\xae-\xb3\xb6\xb8-\xbf\xd7\xf7]+[a-z]")
_MOST_ODD_WORDS = 0.1
_LAST_EVERYDAY_BYTE = 0x98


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

    def blocks_of_lines(self, first_line: int) -> Iterator[bytes]:
        """The text from a line on, as UTF-8, cut at line ends."""
        with self.raw() if self.plain else self.decoded() as file:
            for _ in range(first_line - 1):
                file.readline(_BLOCK_BYTES)
            while block := file.read(_BLOCK_BYTES):
                if isinstance(block, str):
                    yield (block + cast("str", file.readline(_BLOCK_BYTES))).encode()
                else:
                    yield block + cast("bytes", file.readline(_BLOCK_BYTES))

    def undecodable(self) -> InputError:
        with self.raw() as file, io.TextIOWrapper(file, self.encoding, "replace") as text:
            lines = enumerate(iter(lambda: text.readline(_BLOCK_BYTES), ""), start=1)
            line, row = next((each for each in lines if "\ufffd" in each[1]), (1, ""))
        word = re.search(
            r"[\w\ufffd]{0,20}\ufffd[\w\ufffd]{0,20}", row[max(row.find("\ufffd") - 20, 0) :]
        )
        shown = word[0].replace("\ufffd", "?") if word else "?"
        tried = self.encoding.removesuffix("-sig").upper()
        return InputError(
            f"{self.name}, line {line}: the text is not {tried} ('{shown}'). "
            f"Set {self.key} to the file's encoding, such as cp1250 or gbk, or save it as UTF-8."
        )


def open_text(path: Path, name: str, reading: Reading) -> Text:
    """Find the encoding: from a byte-order mark, else the catalog, else the bytes."""
    with path.open("rb") as file:
        text = Text(path, name, f"{reading.block}.encoding", file.read(2) == _GZIP)
    with text.raw() as file:
        start = file.read(_SAMPLE_BYTES)
    if start.startswith(_BINARY):
        raise InputError(f"{name} is not text. Give it its format's ending, such as .xlsx.")
    known = _marked(start) or _declared(reading.encoding, start) or _unmarked_utf16(start)
    if known not in (None, _UTF8):
        return replace(text, encoding=known)
    try:
        return replace(text, plain=_check_utf8(text))
    except UnicodeDecodeError:
        if known or not (page := guess_code_page(_lines_beyond_ascii(text))):
            raise text.undecodable() from None
        return replace(text, encoding=page)


def guess_encoding(content: bytes) -> str:
    """The encoding of a small file, by the same signs. UTF-8 where they show no other."""
    if known := _marked(content) or _unmarked_utf16(content):
        return known
    lines = b"\n".join(line for line in content.splitlines() if not line.isascii())
    return guess_code_page(lines) or _UTF8


def _marked(start: bytes) -> str | None:
    return next((each for mark, each in _MARKS.items() if start.startswith(mark)), None)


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


def guess_code_page(sample: bytes) -> str | None:
    """The code page in which some whole lines read as ordinary text, if there is one.

    General detectors need more text than the few names in a table of numbers, and never abstain.

    >>> [guess_code_page(word.encode(page)) for word, page in
    ...  [("Zürich", "cp1252"), ("東京", "cp932"), ("Москва", "cp1251")]]
    ['cp1252', 'cp932', None]
    """
    if _is_mostly_utf8(sample):
        return None
    shapes = _japanese_shapes(sample)
    if re.search("[Kk]{2}|(?<!a)K(?!a)", shapes):
        return "cp932"
    if re.search("(?<!a)k(?!a)", shapes):  # One kanji, or a curly quote and a letter.
        return None
    return "cp1252" if _is_western(sample) else None


def _is_mostly_utf8(sample: bytes) -> bool:
    text = sample.decode(errors="replace")
    broken = text.count("\ufffd")
    return sum(not letter.isascii() for letter in text) - broken >= broken


def _japanese_shapes(sample: bytes) -> str:
    """The shape of each character under cp932, or nothing if that gives mostly rare kanji."""
    try:
        shapes = "".join(_shape(letter.encode("cp932")) for letter in sample.decode("cp932"))
    except UnicodeError:
        return ""
    return shapes if shapes.lower().count("k") > shapes.count("r") else ""


def _shape(code: bytes) -> str:
    """`a`: a Latin letter. `K`: kana or an everyday kanji, `k` if it ends in ASCII. `r`: rare."""
    if len(code) == 1:
        return "a" if code.isalpha() else "."
    if code[0] > _LAST_EVERYDAY_BYTE:  # Accented letters read as these.
        return "r"
    return "k" if code[1:].isascii() else "K"


def _is_western(sample: bytes) -> bool:
    try:
        text = sample.decode("cp1252")
    except UnicodeDecodeError:
        return False
    words = [word for word in _WORD.findall(text) if not word.isascii()]
    odd = sum(bool(_ACCENTS.search(word)) for word in words) + len(_SIGN_IN_WORD.findall(text))
    return odd <= _MOST_ODD_WORDS * len(words)
