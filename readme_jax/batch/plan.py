"""Finding the input files, and giving each an output that replaces nothing it should not."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from readme_jax.errors import ReadmeError, reason
from readme_jax.files.names import BY_EXTENSION, EXTENSIONS, format_named, sniff
from readme_jax.files.storage import HEAD_BYTES, same_file

# Camera raw files start as a TIFF does, and sit beside the JPEGs that were made from them.
RAW_EXTENSIONS = {".3fr", ".arw", ".cr2", ".dng", ".erf", ".iiq", ".nef", ".nrw", ".pef", ".srw"}
# Pictures that are refused, where silence would hide that they went unsigned.
OTHER_EXTENSIONS = {".bmp", ".gif", ".jxl"}


@dataclass(frozen=True, slots=True)
class Task:
    path: str
    output: str | None = None
    format: str | None = None  # None keeps the input's
    error: str | None = None  # known before any work is done


@dataclass(frozen=True)
class Plan:
    tasks: list[Task]
    passed_over: list[str]  # files in the folders that are no pictures
    single: bool  # one file, to an output that names a file


def plan(
    inputs: Sequence[str],
    out: str | None,
    format_name: str | None = None,
    default_format: str | None = None,
) -> Plan:
    """A folder of outputs with neither format keeps each input's own."""
    if "" in (*inputs, out):
        raise ReadmeError("a path is empty")
    if out and len(inputs) == 1 and not os.path.isdir(inputs[0]) and not _names_folder(out):
        if not os.path.lexists(inputs[0]):  # perhaps a mistyped folder, so `out` may be anything
            return Plan([Task(inputs[0], error=f"{inputs[0]} does not exist")], [], single=True)
        if not Path(out).suffix:
            raise ReadmeError(f"{out} needs an extension to pick the format, or a / to be a folder")
        name = format_named(Path(out).suffix)
        if format_name and format_name != name:
            raise ReadmeError(f"{out} names {name}, but --format asks for {format_name}")
        return Plan(_guarded([Task(inputs[0], out, name)]), [], single=True)
    if out and os.path.lexists(out) and not os.path.isdir(out):
        raise ReadmeError(f"{out} is a file, but several inputs need a folder")
    tasks, passed_over, format_name = [], [], format_name or default_format
    for given in dict.fromkeys(inputs):
        is_folder = os.path.isdir(given)
        if is_folder and out and same_file(Path(given), Path(out)):
            raise ReadmeError(f"{out} is the input folder; an output never replaces an input")
        for task in _search(given, out) if is_folder else [Task(given)]:
            if isinstance(task, str):
                passed_over.append(task)
            elif out and not task.error:
                name = os.path.relpath(task.path, given) if is_folder else os.path.basename(given)
                output = os.path.join(out, _renamed(name, format_name))
                tasks.append(Task(task.path, output, format_name))
            else:
                tasks.append(task)
    if not tasks:
        raise ReadmeError(f"there are no pictures in {', '.join(inputs)}")
    return Plan(_guarded(list(dict.fromkeys(tasks))), passed_over, single=False)


def _names_folder(path: str) -> bool:
    return os.path.isdir(path) or path.endswith(("/", os.sep))


def _renamed(name: str, format_name: str | None) -> str:
    stem, suffix = os.path.splitext(name)
    if format_name is None or BY_EXTENSION.get(suffix.lower()) == format_name:
        return name
    return (stem if suffix.lower() in BY_EXTENSION else name) + EXTENSIONS[format_name][0]


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _search(folder: str, out: str | None) -> Iterator[Task | str]:
    """In depth and in order of name, with just the path of a file that is no picture."""
    seen = {_identity(folder), _identity(out or folder)}  # also ends a loop of links
    failures: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=failures.append, followlinks=True):
        for name in sorted(folders):
            identity = _identity(os.path.join(parent, name))
            if identity in seen or name.startswith("."):
                folders.remove(name)
            seen.add(identity)
        folders.sort()
        for name in sorted(names):
            path = os.path.join(parent, name)
            if not name.startswith("."):
                yield Task(path) if _is_picture(path) else path
    for failure in failures:
        yield Task(failure.filename, error=f"{failure.filename} cannot be read: {reason(failure)}")


def _is_picture(path: str) -> bool:
    suffix = os.path.splitext(path)[1].lower()
    if suffix in BY_EXTENSION or suffix in OTHER_EXTENSIONS:
        return True
    if suffix in RAW_EXTENSIONS or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return sniff(file.read(HEAD_BYTES)) is not None
    except OSError:
        return False


def _guarded(tasks: list[Task]) -> list[Task]:
    """Marks each task whose output is an input, or another task's on a disk that ignores case."""
    if not any(task.output for task in tasks):
        return tasks

    def name(output: str) -> str:
        return unicodedata.normalize("NFC", os.path.normpath(output)).casefold()

    inputs = {_identity(task.path) for task in tasks} - {None}
    claimants = defaultdict(list)
    for task in tasks:
        claimants[name(task.output or task.path)].append(task.path)

    def guard(task: Task) -> Task:
        if task.output is None:
            return task
        if _identity(task.output) in inputs:
            return replace(task, error=f"{task.output} is an input; an output never replaces one")
        if len(rivals := claimants[name(task.output)]) > 1:
            return replace(task, error=f"{' and '.join(rivals[:3])} would both be {task.output}")
        return task

    return [guard(task) for task in tasks]
