"""Listing the inputs, and giving each an output that replaces nothing it should not."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import TypeAlias

from readme_jax.batch import locations
from readme_jax.batch.lists import OBJECTS, TABLES, Entry, leads_outside
from readme_jax.batch.search import Omission, expand, head_on_disk, is_excluded, is_pattern, search
from readme_jax.batch.shards import is_shard
from readme_jax.batch.tasks import STANDARD_INPUT, STANDARD_OUTPUT, STREAM, Task
from readme_jax.errors import ReadmeError
from readme_jax.files.names import (
    BY_EXTENSION,
    EXTENSIONS,
    PICTURE_EXTENSIONS,
    format_named,
    is_picture,
    suffix_of,
)
from readme_jax.records.places import is_url

COMPRESSED_SHARDS = (".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".tar.zst")


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    omitted: dict[Omission, list[str]] = field(default_factory=lambda: defaultdict(list))


# Whether an earlier run wrote a file. It is also given the task whose output has that name, if any.
Wrote: TypeAlias = Callable[[str, Task | None], bool]


def plan(
    inputs: Sequence[str],
    out: str | None,
    format_name: str | None = None,
    default_format: str | None = None,
    wrote: Wrote = lambda path, task: False,
    listed: Sequence[Entry] = (),
    excluded: Sequence[str] = (),
) -> Plan:
    """Gives a task for each picture or shard that the inputs and the list lead to.

    Args:
        out: a file or a folder for the outputs, if there are to be any.
        format_name: the outputs' format, as the user asked for it.
        default_format: that of the outputs in a folder. With neither, each keeps its input's.
    """
    if "" in (*inputs, out):
        raise ReadmeError("a path is empty")
    inputs, out = list(dict.fromkeys(map(locations.parsed, inputs))), out and locations.parsed(out)
    named = [match for given in inputs for match in _matches(given)]
    one_file = len(named) == 1 and not listed and not _is_folder(named[0][0])
    if out == STREAM and not one_file:
        raise ReadmeError("standard output takes one picture; several inputs need a folder")
    out_is_there = bool(out) and _is_folder(str(out))
    if out and one_file and not out_is_there and not _means_folder(out, inputs[0], named[0][0]):
        return Plan(_guarded([replace(_single(named[0][0], out, format_name), single=True)]))
    if out and STREAM in inputs:
        raise ReadmeError(f"standard input has no name, so it cannot go into the folder {out}")
    if out and not out_is_there and locations.exists(out):
        raise ReadmeError(f"{out} is a file, but several inputs need a folder")
    planner = _Planner(out, format_name, default_format, excluded)
    for path, name in named:
        planner.add_input(path, name)
    for entry in listed:
        planner.add_entry(entry)
    tasks = list(dict.fromkeys(_without_earlier_outputs(planner.tasks, planner.suspects, wrote)))
    if not tasks:
        raise ReadmeError(_nothing_found(inputs, planner.omitted))
    if planner.among_inputs or (out and is_url(out) and not out_is_there):
        tasks = [replace(t, among_inputs=planner.among_inputs, new=not out_is_there) for t in tasks]
    return Plan(_guarded(tasks), planner.omitted)


def _matches(given: str) -> list[tuple[str, str]]:
    """Expands a pattern, as Windows does not, and as no shell does for a URL."""
    return (is_pattern(given) and expand(given)) or [(given, locations.name_of(given))]


def _means_folder(out: str, given: str, path: str) -> bool:
    """Whether an output that does not exist yet is a folder, though there is only one input."""
    if out.endswith(("/", os.sep)):
        return True
    return out != STREAM and not suffix_of(out) and (Task(path).is_shard or given != path)


def _is_list(path: str) -> bool:
    named_so = suffix_of(path) in (*TABLES, *OBJECTS) and os.path.isfile(path)
    return named_so and not is_picture(path, head_on_disk(path) or b"")


def _is_folder(path: str) -> bool:
    return path != STREAM and locations.is_folder(path)


def _nothing_found(inputs: Sequence[str], omitted: dict[Omission, list[str]]) -> str:
    message = f"there are no pictures in {', '.join(inputs) or 'the list'}"
    if shards := omitted.get(Omission.SHARD):
        return f"{message}; a shard such as {shards[0]} is opened only if it is named"
    for why in (Omission.EXCLUDED, Omission.HIDDEN):
        if omitted.get(why):
            return f"{message}, but for {why} ones such as {omitted[why][0]}"
    return message


def _single(path: str, out: str, format_name: str | None) -> Task:
    if path != STREAM and not locations.exists(path):  # a mistyped folder? `out` may be anything
        return Task(path, error=f"{path} does not exist")
    if out == STREAM and not Task(path).is_shard:
        if not format_name:
            raise ReadmeError("standard output has no extension to pick the format; add --format")
        return Task(path, out, format_name)
    if out != STREAM and not suffix_of(out):
        raise ReadmeError(f"{out} needs an extension to pick the format, or a / to be a folder")
    return to_named_output(path, out, format_name)


def to_named_output(path: str, output: str, format_name: str | None = None) -> Task:
    """Gives the task for an output whose extension picks the format."""
    if Task(path).is_shard:
        suffix = suffix_of(locations.name_of(path))
        if suffix_of(output) != suffix:
            raise ReadmeError(f"{path} is a shard, so it goes to a {suffix} file or a folder")
        return _shard_task(path, output, format_name)
    name = format_named(Path(output).suffix)
    if format_name and format_name != name:
        raise ReadmeError(f"{output} names {name}, but --format asks for {format_name}")
    return Task(path, output, name)


def _shard_task(path: str, output: str, format_name: str | None) -> Task:
    if format_name:
        raise ReadmeError(f"--format cannot apply to the shard {path}, whose names must stay")
    return Task(path, output)


@dataclass
class _Planner:
    """Collects the tasks of several inputs, whose outputs go into one folder."""

    out: str | None
    format_name: str | None
    default_format: str | None
    excluded: Sequence[str]
    tasks: list[Task] = field(default_factory=list)
    omitted: dict[Omission, list[str]] = field(default_factory=lambda: defaultdict(list))
    suspects: dict[str, bool] = field(default_factory=dict)  # see `_without_earlier_outputs`
    among_inputs: bool = False

    def add_input(self, path: str, name: str) -> None:
        # Asking about each of a pattern's matches in a bucket would take a request for each.
        if not (is_url(path) and _names_a_file(name)) and _is_folder(path):
            self.tasks += self._searched(path, "")
        elif not self._passes_over(path):
            self.tasks.append(self._task(path, name))

    def add_entry(self, entry: Entry) -> None:
        path = _as_stored(locations.parsed(entry.path))
        if self._passes_over(path):
            return
        if path.endswith("/") if is_url(path) else os.path.isdir(path):
            tasks = list(self._searched(path, entry.output or _mirrored(path)))
        elif entry.output and self.out:
            output = locations.join(self.out, os.path.normpath(entry.output))
            try:
                tasks = [to_named_output(path, output, self.format_name)]
            except ReadmeError as error:
                tasks = [Task(path, error=f"{path} cannot go to {entry.output}: {error}")]
        else:
            tasks = [self._task(path, _mirrored(path))]
        self.tasks += [replace(task, words=entry.words) for task in tasks]

    def _passes_over(self, path: str) -> bool:
        if excluded := bool(self.excluded) and is_excluded(path, self.excluded):
            self.omitted[Omission.EXCLUDED].append(path)
        return excluded

    def _task(self, path: str, name: str) -> Task:
        if name.lower().endswith(COMPRESSED_SHARDS):
            return Task(path, error=f"{path} is compressed; a shard must be a plain tar file")
        if _is_list(path):
            return Task(path, error=f"{path} is not a picture; give a list with --list")
        if not self.out:
            return Task(path)
        if is_url(path):  # a key may hold anything
            name = "/".join(part for part in name.split("/") if part not in ("", "."))
        if leads_outside(name) if is_url(path) else ".." in PurePath(name).parts:
            return Task(path, error=f"{path} has a name that would lead out of {self.out}")
        if Task(path).is_shard:
            return _shard_task(path, locations.join(self.out, name), self.format_name)
        format_name = self.format_name or self.default_format
        return Task(path, locations.join(self.out, renamed(name, format_name)), format_name)

    def _searched(self, folder: str, below: str) -> Iterator[Task]:
        """Gives the tasks for a folder's pictures, whose outputs go `below` the output folder."""
        out = self.out
        if out and not below and locations.same(folder, out):
            raise ReadmeError(f"{out} is the input folder; an output never replaces an input")
        found = search(folder, self.excluded)
        if out:
            self.among_inputs |= _lies_in(out, folder)
            paths = _among_outputs([path for path, _ in found.pictures], out)
            self.suspects |= dict.fromkeys(paths, _lies_in(folder, out))
        for path, name in found.pictures:
            yield self._task(path, os.path.join(below, name.lstrip("/")))
        for path, failure in found.failures.items():
            yield Task(path, error=f"{path} {failure}")
        for why, paths in found.omitted.items():
            if why is Omission.HIDDEN and out:
                paths = [path for path in paths if not _lies_in(path, out)]
            self.omitted[why] += paths


def _names_a_file(name: str) -> bool:
    return is_shard(name) or suffix_of(name) in PICTURE_EXTENSIONS


def _as_stored(path: str) -> str:
    """An accent may be one character or two, and a list and a disk need not agree on which."""
    if path.isascii() or is_url(path):
        return path
    forms = (path, unicodedata.normalize("NFC", path), unicodedata.normalize("NFD", path))
    return next(filter(os.path.lexists, forms), path)


def _mirrored(path: str) -> str:
    """Gives a listed path without its root, which is a drive, a bucket, a host or any `..`."""
    if is_url(path):
        below_host = path.partition("://")[2].partition("/")[2]
        if path.startswith(("http://", "https://")):
            folder = os.path.dirname(below_host.partition("?")[0])
            return os.path.join(folder, locations.name_of(path))
        return below_host
    tidy = PurePath(os.path.normpath(path))
    return os.sep.join(part for part in tidy.parts if part not in (tidy.anchor, ".."))


def _lies_in(path: str, folder: str) -> bool:
    """Goes by either's name, or by where its links lead. Neither need exist."""
    if is_url(path) or is_url(folder):
        both = is_url(path) and is_url(folder)
        return both and f"{locations.identity(path)}/".startswith(f"{locations.identity(folder)}/")
    forms = (os.path.abspath, os.path.realpath)
    return any(Path(form(path)).is_relative_to(form(folder)) for form in forms)


def _among_outputs(paths: list[str], out: str) -> list[str]:
    shared = {folder for folder in set(map(os.path.dirname, paths)) if _lies_in(folder, out)}
    return [path for path in paths if os.path.dirname(path) in shared]


def _without_earlier_outputs(
    tasks: list[Task], suspects: dict[str, bool], wrote: Wrote
) -> list[Task]:
    """A picture that was found in the output folder is an input like any other, unless we wrote it.

    Args:
        suspects: each such picture, and whether the folder that was searched lies in the output
            folder itself. The user then asked for it, unless it has the name of another's output.
    """
    if not suspects:
        return tasks
    sources = {locations.identity(task.output): task for task in tasks if task.output}

    def is_output(path: str) -> bool:
        source = sources.get(locations.identity(path))
        return bool(source or not suspects[path]) and wrote(path, source)

    return [task for task in tasks if task.path not in suspects or not is_output(task.path)]


def renamed(name: str, format_name: str | None) -> str:
    """Gives the name with the format's extension."""
    stem, suffix = os.path.splitext(name)
    if format_name is None or BY_EXTENSION.get(suffix.lower()) == format_name:
        return name
    return (stem if suffix.lower() in PICTURE_EXTENSIONS else name) + EXTENSIONS[format_name][0]


def _guarded(tasks: list[Task]) -> list[Task]:
    """Marks each task whose output is an input, or another task's on a disk that ignores case."""
    if not any(task.output for task in tasks):
        return tasks

    def name(output: str) -> str:
        if is_url(output):
            return str(locations.identity(output))
        return unicodedata.normalize("NFC", os.path.normpath(output)).casefold()

    inputs = {_file_behind(task.path, STANDARD_INPUT) for task in tasks} - {None}
    claimants = defaultdict(list)
    for task in tasks:
        if task.output:
            claimants[name(task.output)].append(task.path)

    def guard(task: Task) -> Task:
        if task.output is None:
            return task
        if _file_behind(task.output, STANDARD_OUTPUT) in inputs:
            shown = "standard output" if task.output == STREAM else task.output
            return replace(task, error=f"{shown} is an input; an output never replaces one")
        if len(rivals := claimants[name(task.output)]) > 1:
            return replace(task, error=f"{' and '.join(rivals[:3])} would both be {task.output}")
        return task

    return [guard(task) for task in tasks]


def _file_behind(path: str, stream: int) -> Hashable | None:
    """A shell may have joined a stream to a file."""
    if path != STREAM:
        return locations.identity(path)
    return locations.identity(stream) if os.path.isfile(stream) else None
