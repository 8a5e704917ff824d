"""Telling cp1252 from cp932 in text that is not UTF-8, and both from every other code page.

General detectors need more text than the few names in a table of numbers, and never abstain.
"""

import re

_WORD = re.compile(r"[^\W\d_]+")
_ACCENTS = re.compile(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{2,}$")
_SIGN_IN_WORD = re.compile(r"[A-Za-z][\xa1-\xac\xae-\xb3\xb6\xb8-\xbf\xd7\xf7]+[a-z]")
_MOST_ODD_WORDS = 0.1


def guess_code_page(sample: bytes) -> str | None:
    """The code page in which some whole lines read as ordinary text, if there is one.

    >>> [guess_code_page(word.encode(page)) for word, page in
    ...  [("Zürich", "cp1252"), ("東京", "cp932"), ("Москва", "cp1251")]]
    ['cp1252', 'cp932', None]
    """
    if _is_mostly_utf8(sample):
        return None
    if _is_japanese(sample):
        return "cp932"
    return "cp1252" if _is_western(sample) else None


def _is_mostly_utf8(sample: bytes) -> bool:
    text = sample.decode(errors="replace")
    broken = text.count("\ufffd")
    return sum(not letter.isascii() for letter in text) - broken >= broken


def _is_japanese(sample: bytes) -> bool:
    try:
        codes = [letter.encode("cp932") for letter in sample.decode("cp932")]
    except UnicodeError:
        return False
    # Kana and everyday kanji start with these bytes. Accented letters read as rare kanji.
    common = [len(code) == 2 and code[0] <= 0x98 for code in codes]
    if 2 * sum(common) <= sum(len(code) == 2 for code in codes):
        return False
    # A curly quote before a letter also reads as one kanji, so one of those proves nothing.
    following = [*common[1:], False]
    return any(
        is_common and (next_is or not code[1:].isascii())
        for code, is_common, next_is in zip(codes, common, following, strict=True)
    )


def _is_western(sample: bytes) -> bool:
    try:
        text = sample.decode("cp1252")
    except UnicodeDecodeError:
        return False
    words = [word for word in _WORD.findall(text) if not word.isascii()]
    odd = sum(bool(_ACCENTS.search(word)) for word in words) + len(_SIGN_IN_WORD.findall(text))
    return odd <= _MOST_ODD_WORDS * len(words)
