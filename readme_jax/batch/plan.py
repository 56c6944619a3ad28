"""Turning the inputs into a stream of tasks, each with an output that it is safe to write.

Tasks are collected in a `TaskTable`, which finds two inputs with one output, and an output that is
an input. A task is released only once every task that could conflict with it has been added. When
the input is one folder, tasks are released a few subfolders at a time, so work starts at once.
Otherwise they are all collected first.
"""

import logging
import os
import sqlite3
import time
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

from readme_jax.batch import locations, outputs
from readme_jax.batch.exclusions import Exclusions
from readme_jax.batch.lists import OBJECTS, TABLES, Entry
from readme_jax.batch.outputs import Part, lies_in
from readme_jax.batch.patterns import Match, expand
from readme_jax.batch.search import Boundary, Omission, Omissions, Passed, Search, head_on_disk
from readme_jax.batch.shards import is_shard
from readme_jax.batch.table import Suspicion, TaskTable, Wrote
from readme_jax.batch.tasks import STREAM, Task
from readme_jax.errors import ReadmeError, StorageFailure, reason
from readme_jax.files.names import PICTURE_EXTENSIONS, is_picture, suffix_of
from readme_jax.records.places import is_url
from readme_jax.urls import is_web, without_credentials

COMPRESSED_SHARDS = (".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".tar.zst")
# Tasks are checked in groups of at least this many, so a small batch's length is known at once.
MIN_GROUP_TASKS = 1000
SEARCH_NOTICE_SECONDS = 30  # the interval between progress messages while inputs are being listed
MAP_FORMAT = "PNG"
CACHED_FOLDER_PAIRS = 8

log = logging.getLogger("readme_jax")


@dataclass(frozen=True)
class Request:
    """What the user asked a batch to do.

    Args:
        out: a file or a folder for the outputs, if there are to be any.
        format_name: the outputs' format, if the user chose one.
        listed: the entries of a list of further inputs.
        force: existing outputs may be replaced.
        verifying: the batch verifies. Its outputs are change maps, and a list's captions and output
            names are not applied.
    """

    inputs: Sequence[str]
    out: str | None = None
    format_name: str | None = None
    listed: Iterable[Entry] | None = None
    excluded: Sequence[str] = ()
    part: Part = Part()  # noqa: RUF009 (it is immutable)
    force: bool = False
    verifying: bool = False


class _Planned(NamedTuple):
    """A task, with the names that detect clashing outputs and assign it to a `--part`."""

    task: Task
    output_name: str  # its output's path below the output folder
    # The name that is hashed to choose the `--part`. It is the output's name, or when verifying,
    # the name that signing would give the output.
    share_name: str
    suspicion: Suspicion = Suspicion.NONE


class Plan:
    """The tasks of a request. It can be iterated over once.

    The constructor collects the first group of tasks, so an invalid request raises an error early.

    Attributes:
        total: the number of tasks in this run's `--part`, or None until the search has ended.
        has_shards: whether any of the tasks so far is a shard.
        omissions: what the search has passed over so far.
        exclusions: the `--exclude` patterns, and which of them have matched so far.
    """

    def __init__(self, request: Request, wrote: Wrote = lambda path, task: False) -> None:
        if "" in (*request.inputs, request.out):
            raise ReadmeError("a path is empty")
        self._request, self._wrote = request, wrote
        self._inputs = list(dict.fromkeys(map(locations.parsed, request.inputs)))
        self._out = request.out and locations.parsed(request.out)
        self._named = set(self._inputs)  # any other match comes from a pattern
        # The answers are cached, since a search or a pattern gives a folder's files together.
        self._lies_in = lru_cache(CACHED_FOLDER_PAIRS)(lies_in)
        self.total: int | None = None
        self.has_shards = False
        self.omissions, self.exclusions = Omissions(), Exclusions(request.excluded)
        self._flags = {"single": False, "new": False, "among_inputs": False}  # set on every task
        self._found = self._ours = 0  # tasks found so far: in all, and in this run's `--part`
        with _blaming_temporary_folder():
            self._table = TaskTable(self._out)
            self._items = self._start()
            self._collect()

    def __iter__(self) -> Iterator[Task]:
        with _blaming_temporary_folder(), closing(self._table):
            yield from self._table.checked(**self._flags)
            while self.total is None:
                self._table.clear()
                self._collect()
                yield from self._table.checked(**self._flags)

    def _collect(self) -> None:
        """Adds tasks to the table until no later task can clash with them, or the search ends."""
        added, has_ended, noticed = 0, True, time.monotonic()
        for item in self._items:
            if isinstance(item, Boundary):
                if added >= MIN_GROUP_TASKS:
                    has_ended = False
                    break
                continue
            is_ours = self._request.part.holds(item.share_name)
            self._table.add(item.task, item.output_name, is_ours, item.suspicion)
            added += 1
            if time.monotonic() - noticed > SEARCH_NOTICE_SECONDS:
                log.warning("still listing the inputs: %s so far", f"{self._found + added:,}")
                noticed = time.monotonic()
        self._table.drop_earlier_outputs(self._wrote)
        found, ours, shards = self._table.counts()
        self._found, self._ours = self._found + found, self._ours + ours
        self.has_shards |= shards > 0
        if has_ended and not self._found:
            raise ReadmeError(self._why_nothing_was_found())
        if has_ended:
            self.total = self._ours

    def _start(self) -> Iterator[_Planned | Boundary]:
        """Decides whether the output is a file or a folder, and returns the search's items."""
        out, listed = self._out, self._request.listed
        matches = (match for given in self._inputs for match in expand(given))
        first = list(islice(matches, 2))
        only = first[0] if len(first) == 1 and listed is None else None
        one_file = only if only and not (only.problem or _is_folder(only)) else None
        if out == STREAM and not one_file:
            raise ReadmeError("standard output takes one picture; several inputs need a folder")
        state = _state_of(out)
        if out and one_file and not state.is_folder and not self._means_folder(out, one_file):
            self._flags["single"] = True
            name = locations.name_of(out)
            share_name = one_file.name if self._request.verifying else name
            return iter([_Planned(self._to_one_file(one_file.path, out), name, share_name)])
        if out and STREAM in self._inputs:
            raise ReadmeError(f"standard input has no name, so it cannot go into the folder {out}")
        if state.is_file:
            raise ReadmeError(f"{out} is a file, but several inputs need a folder")
        self._flags["new"] = state.is_empty
        items = chain(
            chain.from_iterable(map(self._of_input, chain(first, matches))),
            chain.from_iterable(map(self._of_entry, listed or ())),
        )
        if only and self._may_check_in_groups(only.path):
            return items
        return (item for item in items if not isinstance(item, Boundary))

    def _may_check_in_groups(self, folder: str) -> bool:
        """Returns whether work on a folder's first pictures may begin before the search ends."""
        out, request = self._out, self._request
        if not out:
            return True
        # Two objects whose names differ only in case or extension could get the same output. They
        # may be far apart in a bucket's listing, so the whole listing must be checked first.
        if is_url(folder) and (not is_url(out) or request.format_name or request.verifying):
            return False
        if self._flags["new"]:
            return True
        # An existing output may turn out to be an input, through a link found later in the search.
        # So finish the search first if outputs may be replaced, or if one folder is in the other.
        return not (request.force or lies_in(out, folder) or lies_in(folder, out))

    def _means_folder(self, out: str, only: Match) -> bool:
        """Returns whether `out`, which does not exist yet, should be a folder rather than a file.

        `only` is the run's single input.
        """
        if out.endswith(("/", os.sep)):
            return True
        from_pattern = only.path != self._inputs[0]
        return out != STREAM and not suffix_of(out) and (Task(only.path).is_shard or from_pattern)

    def _to_one_file(self, path: str, out: str) -> Task:
        format_name = self._request.format_name
        # Report a missing input first. If it is a mistyped folder, errors about `out` as a file
        # name would mislead.
        if path != STREAM and not is_web(path) and not locations.exists(path):
            return Task(path, error=f"{path} does not exist")
        if out == STREAM and not Task(path).is_shard:
            if not format_name:
                raise ReadmeError(
                    "standard output has no extension to pick the format; add --format"
                )
            return Task(path, out, format_name)
        if out != STREAM and not suffix_of(out):
            raise ReadmeError(f"{out} needs an extension to pick the format, or a / to be a folder")
        return outputs.to_named_output(path, out, format_name)

    def _of_input(self, match: Match) -> Iterator[_Planned | Boundary]:
        """Yields the tasks for a file or folder that was named, or that a pattern matched."""
        if match.problem or not _is_folder(match):
            if self._passes_over(match.path, match.path, match.name):
                return
            if match.problem:
                yield _failed(match.path, match.name, f"{match.path} {match.problem}")
            else:
                item = self._of_file(match.path, match.name)
                yield item._replace(suspicion=self._suspicion_of(match))
            return
        # A folder that is the only input is searched even if its own name matches an exclusion.
        own_name = "" if self._inputs == [match.path] else match.name
        if not self._passes_over(match.path, own_name):
            yield from self._of_folder(match.path, "", own_name)

    def _suspicion_of(self, match: Match) -> Suspicion:
        """Returns whether a file may be an earlier output that a pattern has matched."""
        if not self._out or match.path in self._named or is_web(match.path):
            return Suspicion.NONE
        searched = match.path.removesuffix(match.name) or os.curdir
        return self._suspicion_in(searched, match.path)

    def _suspicion_in(self, searched: str, path: str) -> Suspicion:
        """Returns whether a file that was found in the folder `searched` may be an earlier output.

        It also notes whether this run's outputs will lie in that folder.
        """
        if not (out := self._out):
            return Suspicion.NONE
        self._flags["among_inputs"] |= self._lies_in(out, searched)
        if not self._lies_in(os.path.dirname(path), out):
            return Suspicion.NONE
        return Suspicion.ASKED_FOR if self._lies_in(searched, out) else Suspicion.IN_OUTPUT_FOLDER

    def _of_entry(self, entry: Entry) -> Iterator[_Planned]:
        """Yields the tasks for one line of a list. A bad line gives a task that holds its error."""
        try:
            path = _as_stored(locations.parsed(entry.path))
        except ReadmeError as error:
            yield _failed(entry.path, entry.path, str(error))
            return
        if self._passes_over(path, path):
            return
        verifying = self._request.verifying
        if path.endswith("/") and not is_web(path) if is_url(path) else os.path.isdir(path):
            below = entry.output if entry.output and not verifying else outputs.mirrored(path)
            items: Iterable[_Planned] = self._of_listed_folder(path, below)
        elif entry.output and self._out and not verifying:
            items = [self._to_listed_output(path, entry.output, self._out)]
        else:
            item = self._of_file(path, outputs.mirrored(path))
            items = [item._replace(share_name=entry.output) if entry.output else item]
        for item in items:
            has_words = entry.words and not verifying
            yield item._replace(task=replace(item.task, words=entry.words)) if has_words else item

    def _of_listed_folder(self, folder: str, below: str) -> Iterator[_Planned]:
        """Yields the tasks of a folder that a list names, and reports it if it has none."""
        is_empty = True
        try:
            for item in self._of_folder(folder, below):
                if not isinstance(item, Boundary):
                    is_empty = False
                    yield item
        except ReadmeError as error:
            yield _failed(folder, below, str(error))
            return
        # A bucket has no empty folders, so an empty listing may be a mistyped URL, and is an error.
        if is_empty and is_url(folder):
            yield _failed(folder, below, f"there are no pictures in {folder}")
        elif is_empty:
            self.omissions.add(Omission.EMPTY, folder)

    def _to_listed_output(self, path: str, name: str, out: str) -> _Planned:
        output = locations.join(out, os.path.normpath(name))
        try:
            task = outputs.to_named_output(path, output, self._request.format_name)
        except ReadmeError as error:
            return _failed(path, name, f"{path} cannot go to {name}: {error}")
        return _Planned(task, name, name)

    def _of_folder(
        self, folder: str, below: str, own_name: str = ""
    ) -> Iterator[_Planned | Boundary]:
        """Yields the tasks for a folder's pictures, whose outputs go `below` the output folder."""
        out = self._out
        if out and not below and locations.same(folder, out):
            raise ReadmeError(f"{out} is the input folder; an output never replaces an input")
        for found in Search(folder, self.exclusions, own_name):
            if isinstance(found, Boundary):
                yield found
            elif isinstance(found, Passed):
                if not (found.why is Omission.HIDDEN and out and lies_in(found.location, out)):
                    self.omissions.add(found.why, found.location)
            else:
                path, name = found.location, os.path.join(below, found.name.lstrip("/"))
                if found.problem:
                    yield _failed(path, name, f"{path} {found.problem}")
                elif suspicion := self._suspicion_in(folder, path):
                    yield self._of_file(path, name)._replace(suspicion=suspicion)
                else:
                    yield self._of_file(path, name)

    def _of_file(self, path: str, name: str) -> _Planned:
        """Returns the task for a picture or shard whose output is `name` in the output folder."""
        out, format_name = self._out, self._request.format_name
        if name.lower().endswith(COMPRESSED_SHARDS):
            return _failed(path, name, f"{path} is compressed; a shard must be a plain tar file")
        if name.lower().endswith((*TABLES, *OBJECTS)) and _is_list(path):
            return _failed(path, name, f"{path} is not a picture; give a list with --list")
        if not out:
            return _Planned(Task(path), name, name)
        if from_url := is_url(path):
            if not os.path.basename(name):
                return _failed(path, name, f"{path} has no file name to give its output")
            # An object's name may hold doubled slashes or `.` components, which are dropped.
            name = "/".join(part for part in name.split("/") if part not in ("", "."))
        if (from_url or os.pardir in name) and outputs.escapes(name):
            return _failed(path, name, f"{path} has a name that would lead out of {out}")
        if is_shard(name):
            task = outputs.shard_task(path, locations.join(out, name), format_name)
            return _Planned(task, name, name)
        verifying = self._request.verifying
        format_name = MAP_FORMAT if verifying else format_name
        output_name = outputs.renamed(name, format_name)
        task = Task(path, locations.join(out, output_name), format_name)
        return _Planned(task, output_name, name if verifying else output_name)

    def _passes_over(self, path: str, *names: str) -> bool:
        """Returns whether `--exclude` matches the path or its names, and counts it if so."""
        if is_url(path):  # so that `*.png` matches `a.png?size=2`
            names = (*names, *map(locations.without_query, names))
        if is_excluded := self.exclusions.excludes(path, *filter(None, names)):
            self.omissions.add(Omission.EXCLUDED, path)
        return is_excluded

    def _why_nothing_was_found(self) -> str:
        first = self.omissions.first
        message = f"there are no pictures in {', '.join(self._inputs) or 'the list'}"
        if shard := first.get(Omission.SHARD):
            return f"{message}; a shard such as {shard} is opened only if it is named"
        for why in (Omission.EXCLUDED, Omission.HIDDEN):
            if why in first:
                return f"{message}, but for {why} ones such as {first[why]}"
        return message


class _OutputState(NamedTuple):
    """What `--out` is when the run begins. All fields are false if a bucket denies the lookup."""

    is_file: bool = False
    is_folder: bool = False
    is_empty: bool = False  # it is an empty folder, or is missing


def _state_of(out: str | None) -> _OutputState:
    if not out or out == STREAM:
        return _OutputState()
    if is_url(out):
        try:
            if locations.is_folder(out):
                return _OutputState(is_folder=True)
            is_file = locations.exists(out.rstrip("/"))
        except locations.Denied:  # a role that may only get and put objects
            return _OutputState()
        return _OutputState(is_file=is_file, is_empty=not is_file)
    # Existence is checked first, so a folder that a parallel run creates is never taken for a file.
    if not os.path.lexists(out):
        return _OutputState(is_empty=True)
    if not os.path.isdir(out):
        return _OutputState(is_file=True)
    try:
        with os.scandir(out) as entries:
            return _OutputState(is_folder=True, is_empty=next(entries, None) is None)
    except OSError:  # a folder that may be written but not listed
        return _OutputState(is_folder=True)


def _is_folder(match: Match) -> bool:
    path = match.path
    if not is_url(path):
        return path != STREAM and os.path.isdir(path)
    # A name with a known extension is taken for a file, which saves a request for each match.
    if is_web(path) or is_shard(match.name) or suffix_of(match.name) in PICTURE_EXTENSIONS:
        return False
    is_file = not path.endswith("/") and locations.existing(path, denial_means_missing=True)
    return not is_file and locations.is_folder(path)


def _is_list(path: str) -> bool:
    """Returns whether a file with a list's extension, such as `.csv`, does not hold a picture."""
    return os.path.isfile(path) and not is_picture(path, head_on_disk(path) or b"")


def _failed(path: str, name: str, error: str) -> _Planned:
    return _Planned(Task(path, error=without_credentials(error)), name, name)


def _as_stored(path: str) -> str:
    """Returns the spelling of a listed path that exists on the disk, if one does.

    An accented letter may be one character or two, and a list and a disk need not agree on which.
    """
    if path.isascii() or is_url(path):
        return path
    forms = (path, unicodedata.normalize("NFC", path), unicodedata.normalize("NFD", path))
    return next(filter(os.path.lexists, forms), path)


@contextmanager
def _blaming_temporary_folder() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise StorageFailure(
            f"cannot keep the list of inputs in the temporary folder: {reason(error)}; "
            "set TMPDIR to one with more room"
        ) from None
