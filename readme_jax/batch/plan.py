"""Listing the input files, and giving each an output that replaces nothing it should not."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

from readme_jax.batch.search import PICTURE_EXTENSIONS, identity, search
from readme_jax.errors import ReadmeError, reason
from readme_jax.files.names import BY_EXTENSION, EXTENSIONS, format_named
from readme_jax.files.storage import same_file

STREAM = "-"  # standard input or output
STANDARD_INPUT, STANDARD_OUTPUT = 0, 1


@dataclass(frozen=True, slots=True)
class Task:
    path: str
    output: str | None = None
    format: str | None = None  # None keeps the input's
    error: str | None = None  # known before any work is done
    data: bytes | None = field(default=None, repr=False)  # the picture, if it is in no file

    @property
    def name(self) -> str:
        return self.path if self.data is None else "standard input"


@dataclass
class Plan:
    tasks: list[Task]
    single: bool = False  # one file, to an output that names a file
    among_inputs: bool = False  # the outputs go into a folder that is searched
    passed_over: list[str] = field(default_factory=list)  # files that are no pictures
    hidden: list[str] = field(default_factory=list)


# Whether an earlier run wrote a file. It is also given the task whose output has that name, if any.
Wrote: TypeAlias = Callable[[str, Task | None], bool]


def plan(
    inputs: Sequence[str],
    out: str | None,
    format_name: str | None = None,
    default_format: str | None = None,
    wrote: Wrote = lambda path, task: False,
) -> Plan:
    """A folder of outputs with neither format keeps each input's own."""
    if "" in (*inputs, out):
        raise ReadmeError("a path is empty")
    one_file = len(inputs) == 1 and not _is_folder(inputs[0])
    if out == STREAM and not one_file:
        raise ReadmeError("standard output takes one picture; several inputs need a folder")
    if out and one_file and not _is_folder(out) and not out.endswith(("/", os.sep)):
        return Plan(_guarded([_single(inputs[0], out, format_name)]), single=True)
    if out and STREAM in inputs:
        raise ReadmeError(f"standard input has no name, so it cannot go into the folder {out}")
    if out and os.path.lexists(out) and not os.path.isdir(out):
        raise ReadmeError(f"{out} is a file, but several inputs need a folder")
    work = _several(list(dict.fromkeys(inputs)), out, format_name or default_format, wrote)
    if not work.tasks:
        hidden = f", but for hidden ones such as {work.hidden[0]}" if work.hidden else ""
        raise ReadmeError(f"there are no pictures in {', '.join(inputs)}{hidden}")
    return replace(work, tasks=_guarded(list(dict.fromkeys(work.tasks))))


def _is_folder(path: str) -> bool:
    return path != STREAM and os.path.isdir(path)


def _single(path: str, out: str, format_name: str | None) -> Task:
    if path != STREAM and not os.path.lexists(path):  # a mistyped folder? `out` may be anything
        return Task(path, error=f"{path} does not exist")
    if out == STREAM:
        if not format_name:
            raise ReadmeError("standard output has no extension to pick the format; add --format")
        return Task(path, out, format_name)
    if not Path(out).suffix:
        raise ReadmeError(f"{out} needs an extension to pick the format, or a / to be a folder")
    name = format_named(Path(out).suffix)
    if format_name and format_name != name:
        raise ReadmeError(f"{out} names {name}, but --format asks for {format_name}")
    return Task(path, out, name)


def _several(inputs: list[str], out: str | None, format_name: str | None, wrote: Wrote) -> Plan:
    def task(path: str, name: str) -> Task:
        return Task(path, out and os.path.join(out, _renamed(name, format_name)), format_name)

    work = Plan([])
    suspects: dict[str, bool] = {}
    for given in inputs:
        if not _is_folder(given):
            work.tasks.append(task(given, os.path.basename(given)))
            continue
        if out and same_file(Path(given), Path(out)):
            raise ReadmeError(f"{out} is the input folder; an output never replaces an input")
        found, start = search(given), len(os.path.join(given, ""))
        tasks = [task(path, path[start:]) for path in found.pictures]
        if out:
            work.among_inputs |= _lies_in(out, given)
            suspects |= dict.fromkeys(_among_outputs(found.pictures, out), _lies_in(given, out))
        work.tasks += tasks
        for failure in found.failures:
            error = f"{failure.filename} cannot be read: {reason(failure)}"
            work.tasks.append(Task(failure.filename, error=error))
        work.passed_over += found.others
        work.hidden += [path for path in found.hidden if not (out and _lies_in(path, out))]
    return replace(work, tasks=_without_earlier_outputs(work.tasks, suspects, wrote))


def _lies_in(path: str, folder: str) -> bool:
    """By either's name or by where its links lead. Neither need exist."""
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
    sources = {identity(task.output): task for task in tasks if task.output}

    def is_output(path: str) -> bool:
        source = sources.get(identity(path))
        return bool(source or not suspects[path]) and wrote(path, source)

    return [task for task in tasks if task.path not in suspects or not is_output(task.path)]


def _renamed(name: str, format_name: str | None) -> str:
    stem, suffix = os.path.splitext(name)
    if format_name is None or BY_EXTENSION.get(suffix.lower()) == format_name:
        return name
    return (stem if suffix.lower() in PICTURE_EXTENSIONS else name) + EXTENSIONS[format_name][0]


def _guarded(tasks: list[Task]) -> list[Task]:
    """Marks each task whose output is an input, or another task's on a disk that ignores case."""
    if not any(task.output for task in tasks):
        return tasks

    def name(output: str) -> str:
        return unicodedata.normalize("NFC", os.path.normpath(output)).casefold()

    inputs = {_file_behind(task.path, STANDARD_INPUT) for task in tasks} - {None}
    claimants = defaultdict(list)
    for task in tasks:
        claimants[name(task.output or task.path)].append(task.path)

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


def _file_behind(path: str, stream: int) -> tuple[int, int] | None:
    """A shell may have joined a stream to a file."""
    if path != STREAM:
        return identity(path)
    return identity(stream) if os.path.isfile(stream) else None
