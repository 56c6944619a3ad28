"""Reading a list of inputs, as a program writes it or a spreadsheet saves it.

Nothing that a list names is opened here.
"""

import codecs
import csv
import io
import json
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any, get_args

from readme_jax.errors import ReadmeError, Refusal
from readme_jax.files.names import PICTURE_EXTENSIONS, suffix_of
from readme_jax.options import WORDS
from readme_jax.results import Source

COLUMNS = ("path", "output", *WORDS)
TABLES, OBJECTS = (".csv", ".tsv"), (".jsonl", ".ndjson")
SEPARATORS = ",;\t|"
MOST_TITLE_LINES = 50
# UTF-32's marks come first, since one of them starts as UTF-16's does.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
LINE_END = re.compile(r"\r\n?")
NOT_TEXT = re.compile(r"[\0\ud800-\udc7f\udd00-\udfff]")  # the rest stand for a file name's bytes

log = logging.getLogger("readme_jax")


@dataclass(frozen=True, slots=True)
class Entry:
    path: str
    output: str | None = None  # relative to the output folder
    words: tuple[tuple[str, str], ...] = ()  # those of `WORDS` that were given


def parse(data: bytes, name: str) -> list[Entry]:
    """Reads a list whose extension says what it is. An error names the list and the line."""
    reader = dict.fromkeys(TABLES, _table) | dict.fromkeys(OBJECTS, _objects)
    entries, unknown = [], dict[str, None]()
    try:
        for line, cells in reader.get(suffix_of(name), _lines)(_text(data)):
            unknown |= dict.fromkeys(column for column in cells if column not in COLUMNS)
            entries.append(_entry(line, cells))
    except Refusal as error:
        raise ReadmeError(f"{name} {error}") from None
    if not entries:
        raise ReadmeError(f"{name} lists no paths")
    if unknown:
        log.warning("%s has columns that are not used: %s", name, ", ".join(list(unknown)[:10]))
    return entries


def _fault(line: int, cause: str) -> Refusal:
    return Refusal(f"line {line}: {cause}")


def _text(data: bytes) -> str:
    """A legacy encoding is never guessed, since a wrong guess would sign a garbled caption."""
    if data.startswith(WORKBOOKS):
        raise Refusal("is a spreadsheet's own file; save it as CSV in UTF-8")
    encoding = next((name for name, marks in MARKS.items() if data.startswith(marks)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = LINE_END.sub("\n", data[: error.start].decode(encoding, "replace"))
        cause = f"the text is not {encoding.upper()}; save the list in the UTF-8 encoding"
        raise _fault(before.count("\n") + 1, cause) from None
    # Files that were joined end to end have a byte-order mark at the start of each.
    text = re.sub(r"(?m)^\ufeff+", "", LINE_END.sub("\n", text)).removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise _fault(line, "it holds a zero byte; save the list in the UTF-8 encoding")
    return text


def _lines(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, path in enumerate(map(str.strip, text.split("\n")), 1):
        if len(path) > 2 and path[0] == path[-1] == '"':  # as Windows copies a path
            path = path[1:-1]
        if path:
            yield line, {"path": path}


def _objects(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, each in enumerate(text.split("\n"), 1):
        if not each.strip():
            continue
        try:
            found = json.loads(each)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is too large")
            raise _fault(line, f"each line must be one JSON object ({cause})") from None
        if not isinstance(found, dict):
            raise _fault(line, "each line must be one JSON object")
        columns = _columns(line, list(found))
        yield line, dict(zip(columns, found.values(), strict=True))


def _table(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    lines = io.StringIO(text, newline="\n").readlines()
    titles, separator = _find_header(lines)
    reader = csv.reader(lines[titles:], delimiter=separator, skipinitialspace=True, strict=True)
    line, columns = titles + 1, None
    try:
        for cells in reader:
            if columns is None:
                columns = _columns(line, cells)
            elif any(map(str.strip, cells)) and list(map(_column_name, cells)) != columns:
                named = columns + [""] * len(cells)
                if any(cell.strip() and not name for name, cell in zip(named[1:], cells[1:])):  # noqa: B905
                    hint = f"put quotes around a value that holds {separator!r}"
                    raise _fault(line, f"a cell has no column in the header; {hint}")
                yield line, {name: cell for name, cell in zip(named, cells) if name}  # noqa: B905
            line = titles + reader.line_num + 1
    except csv.Error as error:
        raise _fault(line, f"its quotes do not pair up, or a cell is too long ({error})") from None


def _find_header(lines: list[str]) -> tuple[int, str]:
    """Gives the number of title lines above the header, and the header's separator."""
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        splits = {mark: [_column_name(cell) for cell in line.split(mark)] for mark in SEPARATORS}
        if fitting := [mark for mark, cells in splits.items() if "path" in cells]:
            return index, max(fitting, key=lambda mark: len(splits[mark]))
        names = (cell for cells in splits.values() for cell in cells)
        if any(suffix_of(name) in PICTURE_EXTENSIONS for name in names):
            raise _fault(index + 1, "a picture comes before any header with a `path` column")
    raise _fault(1, "there is no header with a `path` column")


def _column_name(cell: str) -> str:
    return cell.strip().strip('"').strip().casefold()


def _columns(line: int, cells: list[str]) -> list[str]:
    columns = [_column_name(cell) for cell in cells]
    for name in COLUMNS:
        if columns.count(name) > 1:
            raise _fault(line, f"`{name}` is there twice")
    return columns


def _entry(line: int, cells: dict[str, Any]) -> Entry:
    """An empty cell is the same as none."""
    given = {}
    for name in COLUMNS:
        value = cells.get(name)
        if name == "id" and not isinstance(value, str | None):  # in JSON it is often a number
            value = json.dumps(value)
        if value is not None and not isinstance(value, str):
            raise _fault(line, f"`{name}` must be text")
        if value and NOT_TEXT.search(value):
            raise _fault(line, f"`{name}` holds a character that is not text")
        if value and value.strip():
            given[name] = value.strip()
    if "path" not in given:
        raise _fault(line, "it has no `path`")
    if "source" in given:
        given["source"] = given["source"].lower()
        if given["source"] not in get_args(Source):
            choices = ", ".join(get_args(Source))
            raise _fault(line, f"there is no source {given['source']!r}; choose from {choices}")
    if (output := given.get("output")) and leads_outside(output):
        raise _fault(line, f"the output {output} must be relative to --out, with no .. or URL")
    words = tuple((name, given[name]) for name in WORDS if name in given)
    return Entry(given["path"], output, words)


def leads_outside(name: str) -> bool:
    """Whether a name, if joined to a folder, could lead out of it on any system."""
    path = PureWindowsPath(name)  # which knows both kinds of slash, and drives
    return bool(path.anchor) or ".." in path.parts or "://" in name
