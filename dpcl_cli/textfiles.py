"""Text, JSON and YAML files, read as editors on any system save them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any, ClassVar
from xml.etree import ElementTree

import yaml

from dpcl_cli.errors import DpclError

MAX_TEXT_BYTES = 64 * 2**20
MAX_YAML_BYTES = 256 * 2**10
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 20_000  # with every alias expanded

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes of the opening ASCII characters give the width and the byte order.
_ZERO_BYTES = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
_QUOTED_OR_COMMENT = re.compile(r"""((?<!\w)(?:"[^"]*"|'[^']*'))|(?<!\S)#.*""")
_UNDECODED = re.compile("[\udc80-\udcff]")
_ODD_SPACES = str.maketrans("\u00a0\u2007\u2009\u202f\u3000", "     ", "\u200b\u2060\ufeff")
_TAG = "tag:yaml.org,2002:"


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with "\\n" ending its lines."""
    text = _decoded(path, max_bytes)
    if "\0" in text:
        raise DpclError(f"{path} is not a text file. Is it the right one?")
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    for number, line in enumerate(text.split("\n"), start=1):
        if _UNDECODED.search(line) and _UNDECODED.search(_QUOTED_OR_COMMENT.sub(r"\1", line)):
            shown = _UNDECODED.sub("?", line).strip()[:60]
            raise DpclError(f"{path}, line {number}: '{shown}' is in an unknown text encoding. Save the file as UTF-8.")
    return _UNDECODED.sub("?", text)


def _decoded(path: Path, max_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size or max_bytes  # a pipe tells none
            content = b"" if size > max_bytes else file.read(size + 1)
    except OSError as error:
        raise DpclError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if max(size, len(content)) > max_bytes:
        raise DpclError(f"{path} is over the limit of {max_bytes // 1024:,} KB. Is it the right file?")
    try:
        return content.decode(_codec(content), errors="surrogateescape")
    except UnicodeDecodeError:
        raise DpclError(f"{path} is damaged or is not text. Save it again as UTF-8.") from None


def read_json_file(path: Path, max_bytes: int) -> Any:
    """Another program's JSON, which may be very large, and so is not gone through line by line."""
    text = _decoded(path, max_bytes)
    if not text.isascii() and _UNDECODED.search(text):
        raise DpclError(f"{path} is in an unknown text encoding. Save the file as UTF-8.")
    try:
        return json.loads(text.lstrip("\ufeff").rstrip("\x1a"))
    except (ValueError, RecursionError) as error:
        raise DpclError(f"{path} is not valid JSON ({str(error)[:100]}). Export it again.") from None


def read_xml_file(path: Path, max_bytes: int) -> ElementTree.Element:
    """Editors change a file's encoding and leave its declaration, so that counts only for a code page."""
    text = _decoded(path, max_bytes).lstrip("\ufeff \t\r\n").rstrip("\x1a")
    try:
        has_code_page = not text.isascii() and _UNDECODED.search(text)
        return ElementTree.fromstring(text.encode(errors="surrogateescape") if has_code_page else text)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise DpclError(f"{path} is not valid XML ({str(error)[:100]}). Export it again, as UTF-8.") from None


def text_at_ends(path: Path, length: int = 2**16) -> str:
    """The ASCII near a file's start and end, whatever its encoding: enough to tell what kind it is."""
    try:
        with path.open("rb") as file:
            head = file.read(length)
            file.seek(max(len(head), path.stat().st_size - length))
            return (head + file.read(length)).replace(b"\0", b"").decode("ascii", "ignore")
    except OSError:
        return ""


def _codec(content: bytes) -> str:
    marked = (codec for mark, codec in _MARKS.items() if content.startswith(mark))
    zeros = "".join("0" if byte else "1" for byte in content[:4])
    return next(marked, _ZERO_BYTES.get(zeros, "utf-8"))


def plain_spaces(text: str) -> str:
    """`text` with the no-break and invisible spaces that come from pasting made ordinary or removed."""
    return text.translate(_ODD_SPACES)


class _Loader(yaml.SafeLoader):
    """Safe loading within limits, with the scalars of YAML 1.2: `no` is a word, `1e-3` a number and `010` is ten."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.values = 0
        self.sizes: dict[yaml.Node | None, int] = {}

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        mark, is_alias, before = self.peek_event().start_mark, self.check_event(yaml.AliasEvent), self.values
        if self.depth == MAX_YAML_DEPTH:
            raise _problem(f"nested deeper than the limit of {MAX_YAML_DEPTH} levels", mark)
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        if is_alias and node not in self.sizes:
            raise _problem("an alias refers to itself", mark)
        self.values += self.sizes[node] if is_alias else 1
        self.sizes[node] = self.values - before
        if self.values > MAX_YAML_VALUES:
            raise _problem(f"more than the limit of {MAX_YAML_VALUES:,} values", mark)
        return node

    def compose_mapping_node(self, anchor: dict[Any, yaml.Node]) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key_node, _ in node.value:
            if isinstance(key_node, yaml.ScalarNode) and key_node.tag != f"{_TAG}merge":
                if (key := self.construct_object(key_node)) in seen:
                    raise _problem(f"'{key}' is given twice; keep one", key_node.start_mark)
                seen.add(key)
        return node


_DIGITS = "[0-9]+(?:_[0-9]+)*"
for _name, _pattern in {
    "null": "~|null|",
    "bool": "true|false",
    "int": f"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|[-+]?\.inf|\.nan",
    "merge": "<<",
}.items():
    _Loader.add_implicit_resolver(_TAG + _name, re.compile(rf"(?:{_pattern})\Z", re.IGNORECASE), None)
_Loader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))


def _problem(problem: str, mark: yaml.Mark) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def parse_yaml(text: str, origin: str) -> Any:
    """The value that `text` spells. `origin` names it in errors."""
    if len(text) > MAX_YAML_BYTES:
        raise DpclError(f"{origin} is over the limit of {MAX_YAML_BYTES // 1024} KB. Is it the right file?")
    lines = [line.rstrip() for line in plain_spaces(text).split("\n")]
    # A tab is a space, except in the indentation, where its width decides the meaning and PyYAML refuses it.
    text = "\n".join(re.sub(r"(?<=\S)\s+|^\s+(?=#)", lambda gap: " " * len(gap[0]), line) for line in lines)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        number = text.count("\n", 0, mark.index if mark else 0) + 1
        problem = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise DpclError(f"{origin}, line {number}: {problem}. The line reads: {lines[number - 1][:80]}") from None
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise DpclError(f"{origin}, line {number}: remove the control character {error.character:#04x}.") from None
    except (ValueError, TypeError, KeyError, AttributeError):  # what PyYAML's constructors raise
        raise DpclError(f"{origin} has a value that does not fit its !!tag, or a number that is too long.") from None


def read_yaml(path: Path) -> dict[str, Any]:
    document = parse_yaml(read_text(path, MAX_YAML_BYTES), str(path))
    if document is None:
        return {}
    if not isinstance(document, dict):
        raise DpclError(f"{path} must hold lines of the form `key: value`, with a space after the colon.")
    return {str(key): value for key, value in document.items()}


def spreadsheet_text(text: str) -> str:
    """A CSV cell that no spreadsheet runs as a formula. A file name's undecodable bytes are spelled out."""
    text = text.encode(errors="backslashreplace").decode()
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
