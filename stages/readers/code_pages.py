"""Telling cp1252 from cp932 in text that is not UTF-8, and both from every other code page.

General detectors need more text than the few names in a table of numbers, and never abstain.
"""

import re

_WORD = re.compile(r"(?:[A-Za-z]|[^\x00-\x7f\xa0])+")
_ACCENTS = re.compile(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{2,}$")
_SIGN_IN_WORD = re.compile(r"[A-Za-z][\xa1-\xac\xae-\xb3\xb6\xb8-\xbf\xd7\xf7]+[a-z]")
_MOST_ODD_WORDS = 0.1
_LAST_EVERYDAY_BYTE = 0x98


def guess_code_page(sample: bytes) -> str | None:
    """The code page in which some whole lines read as ordinary text, if there is one.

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
