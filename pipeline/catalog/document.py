"""Read a YAML file within fixed limits, and remember the line of every key."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from stages.contract import InputError
from stages.readers.text import guess_encoding

MAX_BYTES = 256_000
MAX_VALUES = 50_000
MAX_DEPTH = 20

KeyPath = tuple[str, ...]

_WHERE = ("source", "where")
"""Its values are matched with cells, and YAML would read `NO` as false and `010` as 8."""
_UNDECODED = "\ufffd"
_ODD_BLANK = re.compile("[\t\xa0\u2000-\u200a\u202f\u3000]")
_TAB_INDENT = re.compile(r"^ *\t[^\S\n]*[^\s#]", re.MULTILINE)


@dataclass(frozen=True)
class Document:
    """A parsed file. `lines` has an entry for each key and each list item."""

    path: Path
    data: Any
    lines: dict[KeyPath, int]

    def locate(self, keys: KeyPath) -> str:
        """Name the file and the line of the key, or of the nearest block around it."""
        while keys and keys not in self.lines:
            keys = keys[:-1]
        return f"{self.path}, line {self.lines[keys]}" if keys else str(self.path)


def read_document(path: Path) -> Document:
    content = _read_bytes(path)
    # Bytes of an unknown code page do no harm in a comment, so only keys and values are checked.
    text = re.sub(r"\r\n?", "\n", content.decode(guess_encoding(content), "replace"))
    try:
        return _parse(path, _with_plain_spaces(path, text))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}.") from None
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{path}, line {_line_at(text, error.position)}: the control character "
            f"U+{error.character:04X} is not allowed. Delete it, and save the file as UTF-8 text."
        ) from None
    except (ValueError, KeyError, AttributeError) as error:
        # PyYAML lets these escape for scalars such as 2013-13-45 or `!!bool maybe`.
        raise InputError(f"{path}: a value cannot be read ({error}). Put it in quotes.") from None
    except RecursionError:
        raise _too_deep(path) from None


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            text = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            f"There is no catalog at {path}. Name one with --catalog, or make an example "
            "with `haarcast simulate FOLDER`."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read the catalog {path}: {error.strerror}.") from None
    if len(text) > MAX_BYTES:
        raise InputError(f"{path} is larger than a catalog's limit of {MAX_BYTES:,} bytes.")
    return text


def _with_plain_spaces(path: Path, text: str) -> str:
    """Tabs and no-break spaces become spaces, except inside a key or a value."""
    if not _ODD_BLANK.search(text):
        return text
    if indent := _TAB_INDENT.search(text):  # Its width, and so the nesting, is the editor's choice.
        raise InputError(
            f"{path}, line {_line_at(text, indent.start())}: the line is indented with a tab, "
            "which YAML does not allow. Indent with spaces."
        )
    spaced = _ODD_BLANK.sub(" ", text)
    letters = list(spaced)
    for token in yaml.scan(spaced, yaml.SafeLoader):
        if isinstance(token, yaml.ScalarToken):
            span = slice(token.start_mark.index, token.end_mark.index)
            letters[span] = text[span]
    return "".join(letters)


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _parse(path: Path, text: str) -> Document:
    loader = yaml.SafeLoader(text)
    root = loader.get_single_node()
    if root is None:
        return Document(path, None, {})
    # Until construction an alias is only a reference, so the limits are checked first.
    lines: dict[KeyPath, int] = {}
    for count, (keys, line) in enumerate(_walk(path, root, ()), start=1):
        if count > MAX_VALUES:
            raise InputError(f"{path} expands to more than the limit of {MAX_VALUES:,} values.")
        if keys in lines:
            raise InputError(
                f"{path}, line {line}: the key {'.'.join(keys)!r} is repeated from "
                f"line {lines[keys]}. Keep one."
            )
        lines[keys] = line
    _keep_as_text(path, root, _WHERE)
    return Document(path, loader.construct_document(root), lines)


def _keep_as_text(path: Path, node: yaml.Node, keys: KeyPath) -> None:
    """Make each value under some keys the text that was typed, unless it is null."""
    if isinstance(node, yaml.ScalarNode) and not keys and not node.tag.endswith(":null"):
        node.tag = "tag:yaml.org,2002:str"
    for name, _, child in _children(path, node):
        if not keys or name == keys[0]:
            _keep_as_text(path, child, keys[1:])


def _walk(path: Path, node: yaml.Node, keys: KeyPath) -> Iterator[tuple[KeyPath, int]]:
    if len(keys) > MAX_DEPTH:
        raise _too_deep(path)
    for name, line, child in _children(path, node):
        _check_decoded(path, line, name)
        if isinstance(child, yaml.ScalarNode):
            _check_decoded(path, child.start_mark.line + 1, child.value)
        yield (*keys, name), line
        yield from _walk(path, child, (*keys, name))


def _children(path: Path, node: yaml.Node) -> Iterator[tuple[str, int, yaml.Node]]:
    if isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            yield str(index), item.start_mark.line + 1, item
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{path}, line {line}: a key must be a plain name.")
            yield key.value, line, value


def _check_decoded(path: Path, line: int, words: str) -> None:
    if _UNDECODED in words:
        raise InputError(
            f"{path}, line {line}: {words.replace(_UNDECODED, '?')!r:.60} is not UTF-8, and its "
            "encoding cannot be told. Save the catalog as UTF-8."
        )


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested deeper than the limit of {MAX_DEPTH} levels.")
