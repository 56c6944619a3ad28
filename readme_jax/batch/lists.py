"""Reading a list of inputs: plain paths, JSON lines, or a table that a spreadsheet saved.

The list is read a line at a time, so it may be of any length. Nothing that it names is opened here.
"""

import codecs
import csv
import io
import json
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import PureWindowsPath
from typing import Any, BinaryIO, NamedTuple, get_args

from readme_jax.batch import locations
from readme_jax.batch.tasks import Words
from readme_jax.errors import ReadmeError, Refusal
from readme_jax.files.names import PICTURE_EXTENSIONS, suffix_of
from readme_jax.options import WORDS
from readme_jax.results import Source

COLUMNS = ("path", "output", *WORDS)
TABLES = (".csv", ".tsv")
OBJECTS = (".jsonl", ".ndjson")
SEPARATORS = ",;\t|"
MAX_TITLE_LINES = 50  # how many lines are searched for a table's header, which may follow a title
MAX_LINE_CHARACTERS = 1 << 20
MAX_UNUSED_COLUMNS_NAMED = 10
# UTF-32's byte-order marks come first, since one of them starts as UTF-16's does.
BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
WORKBOOK_STARTS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # magic bytes of .xlsx or .ods, and of .xls
# Matches a NUL or a lone surrogate. U+DC80 to U+DCFF are allowed, because Python uses them for a
# file name's undecodable bytes (`surrogateescape`).
NOT_TEXT = re.compile(r"[\0\ud800-\udc7f\udd00-\udfff]")
# Bytes that cannot be decoded become this character, which no valid text holds. The error is then
# raised for the line that they are on, and not for the whole buffer.
UNDECODABLE = "\udfff"
MARK_UNDECODABLE = "readme-jax-mark"  # the name of the error handler that does this
codecs.register_error(MARK_UNDECODABLE, lambda error: (UNDECODABLE, error.end))  # type: ignore[attr-defined]

log = logging.getLogger("readme_jax")


class Entry(NamedTuple):
    """One line of a list."""

    path: str
    output: str | None = None  # relative to the output folder
    words: Words = ()


def parse(file: BinaryIO, name: str) -> Iterator[Entry]:
    """Yields the entries of a list of inputs. The extension of `name` selects the format.

    Raises:
        ReadmeError: at the first fault, with the list's name and the line's number.
    """
    readers = dict.fromkeys(TABLES, _table) | dict.fromkeys(OBJECTS, _objects)
    read = readers.get(suffix_of(locations.name_of(name)), _paths)
    is_empty, unused = True, dict[str, None]()
    try:
        for line, cells in read(_lines(file)):
            if len(unused) < MAX_UNUSED_COLUMNS_NAMED:
                unused |= dict.fromkeys(column for column in cells if column not in COLUMNS)
            is_empty = False
            yield _entry(line, cells)
    except Refusal as error:
        raise ReadmeError(f"{name} {error}") from None
    if is_empty:
        raise ReadmeError(f"{name} lists no paths")
    if unused:
        columns = ", ".join(islice(unused, MAX_UNUSED_COLUMNS_NAMED))
        log.warning("%s has columns that are not used: %s", name, columns)


def _fault(line: int, cause: str) -> Refusal:
    return Refusal(f"line {line}: {cause}")


def _lines(file: BinaryIO) -> Iterator[str]:
    """Yields the decoded lines, each ending in a plain line feed unless it is the last.

    A legacy encoding is never guessed, since a wrong guess would sign a garbled caption.
    """
    head = file.read(len(codecs.BOM_UTF32))
    if head.startswith(WORKBOOK_STARTS):
        raise Refusal("is a spreadsheet's own file; save it as CSV in UTF-8")
    encoding = next((n for n, marks in BYTE_ORDER_MARKS.items() if head.startswith(marks)), "utf-8")
    text = io.TextIOWrapper(io.BufferedReader(_Rejoined(head, file)), encoding, MARK_UNDECODABLE)
    advice = "save the list in the UTF-8 encoding"
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        if UNDECODABLE in line:
            raise _fault(number, f"the text is not {encoding.upper()}; {advice}")
        if "\0" in line:
            raise _fault(number, f"it holds a zero byte; {advice}")
        if len(line) > MAX_LINE_CHARACTERS:
            raise _fault(number, f"it is longer than {MAX_LINE_CHARACTERS:,} characters")
        # Files that were joined end to end have a byte-order mark at the start of each, and old
        # Windows programs end a file with Ctrl-Z.
        yield line.lstrip("\ufeff").removesuffix("\x1a")


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, for a pipe that cannot seek to its start."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = head, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._head = self._head + self._rest.read(len(buffer) - len(self._head)), b""
        buffer[: len(data)] = data
        return len(data)


def _paths(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yields the number and the cells of each line of a list that has only paths."""
    for line, path in enumerate(map(str.strip, lines), 1):
        if len(path) > 2 and path[0] == path[-1] == '"':  # Windows' "Copy as path" adds quotes
            path = path[1:-1]
        if path:
            yield line, {"path": path}


def _objects(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yields the number and the cells of each line of JSON."""
    for line, each in enumerate(lines, 1):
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


def _table(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yields the line number and the cells of each CSV row, skipping empty rows and headers."""
    rest = iter(lines)
    first = list(islice(rest, MAX_TITLE_LINES))
    titles, separator = _find_header(first)
    rows = chain(first[titles:], rest)
    reader = csv.reader(rows, delimiter=separator, skipinitialspace=True, strict=True)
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
    """Returns the number of title lines above the header, and the header's separator."""
    for index, line in enumerate(lines):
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
    """Checks one line's cells, and returns its entry. An empty cell counts as a missing one."""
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
    """Returns whether a name, if joined to a folder, could lead out of it on any system."""
    path = PureWindowsPath(name)  # it recognises both kinds of slash, and drive letters
    return bool(path.anchor) or ".." in path.parts or "://" in name
