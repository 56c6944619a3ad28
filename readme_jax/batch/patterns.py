"""Expanding an input that has wildcards, or a range such as `{000..099}`, one match at a time.

A shell does not do this for a URL, for a quoted input, or on Windows. Unlike in a shell, a name
that exists is always taken literally, so that `Shoot [2024]/*.jpg` means the folder of that name.
"""

import os
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

from readme_jax.batch import locations, scratch
from readme_jax.batch.exclusions import WILDCARD
from readme_jax.batch.search import SYSTEM_FOLDERS
from readme_jax.errors import ReadmeError, naming, reason
from readme_jax.records.places import is_url
from readme_jax.urls import is_web

RANGE = re.compile(r"\{(\d{1,18})\.\.(\d{1,18})\}")
MAX_RANGE_LENGTH = 10_000_000  # a longer range is taken for a typing mistake
SEPARATOR = re.compile(f"[/{re.escape(os.sep)}]")
ANY_DEPTH = "**"


class Match(NamedTuple):
    """A file or folder that an input leads to."""

    path: str
    # The path relative to the pattern's leading folders that have no wildcard or range. For an
    # input that is not a pattern, it is the last component of the path.
    name: str = ""
    problem: str | None = None  # why a folder could not be searched, as the rest of a sentence


def expand(given: str) -> Iterator[Match]:
    """Yields the input's matches, or else the input itself, which then fails as a missing file."""
    has_matched = False
    if _is_pattern(given):
        for match in _on_web(given) if is_web(given) else _in_folders(given):
            has_matched = True
            yield match
    if not has_matched:
        yield Match(given, locations.name_of(given))


def _is_pattern(given: str) -> bool:
    path = locations.without_query(given)
    if is_web(given):  # a web server's folders cannot be listed, so only a range can be expanded
        return bool(RANGE.search(path))
    return path == given and _is_special(given) and not _is_there(given)


def _is_special(text: str) -> bool:
    return bool(WILDCARD.search(text) or RANGE.search(text))


def _is_there(location: str) -> bool:
    return bool(locations.existing(location, denial_means_missing=True)) or locations.is_folder(
        location, denial_means_missing=True
    )


def _on_web(url: str) -> Iterator[Match]:
    path = locations.without_query(url)
    start = RANGE.split(path)[0].rfind("/") + 1
    for each in _with_numbers(path):
        name = os.path.join(os.path.dirname(each[start:]), locations.name_of(each))
        yield Match(each + url[len(path) :], name)


def _in_folders(pattern: str) -> Iterator[Match]:
    start = 0  # the index of the first component that is a pattern; earlier ones are literal
    for separator in SEPARATOR.finditer(pattern):
        part = pattern[start : separator.start()]
        if _is_special(part) and not _is_there(pattern[: separator.start()]):
            break
        start = separator.end()
    for match in _walk(pattern[:start], SEPARATOR.split(pattern[start:]), must_exist=False):
        yield match._replace(name=match.path[start:])


def _walk(folder: str, parts: Sequence[str], must_exist: bool) -> Iterator[Match]:
    """Yields the paths below `folder` that match these parts of a pattern, without their names.

    A folder that should be searched, but is missing or cannot be read, is yielded with its problem.

    Args:
        folder: is empty, or ends in a separator.
        must_exist: leave out a path that is missing. It is false until a wildcard has been used, so
            that a missing file in a range such as `{000..099}` is reported as an error.
    """
    part, rest = parts[0], parts[1:]
    is_folder_itself = not rest and part in ("", ANY_DEPTH)
    needs_listing = is_folder_itself or WILDCARD.search(part)
    if needs_listing and not must_exist and _is_missing(folder):
        yield Match(folder[:-1], problem="does not exist")
    elif is_folder_itself:
        if locations.is_folder(folder or os.curdir):
            yield Match(folder or os.curdir)
    elif part == ANY_DEPTH:
        yield from _in_bucket(folder, parts) if is_url(folder) else _at_any_depth(folder, rest)
    else:
        separator = "/" if is_url(folder) else os.sep
        try:
            for name, was_listed in _names_for(folder, part, only_folders=bool(rest)):
                if rest:
                    yield from _walk(folder + name + separator, rest, must_exist or was_listed)
                elif was_listed or not must_exist or _is_there(folder + name):
                    yield Match(folder + name)
        except OSError as error:
            yield from _unreadable(folder, error)


def _is_missing(folder: str) -> bool:
    """Returns whether a folder is known not to exist. A bucket may refuse to say."""
    with suppress(locations.Denied):
        return not locations.is_folder(folder or os.curdir)
    return False


def _unreadable(folder: str, error: OSError) -> Iterator[Match]:
    """Yields a local folder with its problem, unless it is a system's own, as `lost+found` is."""
    path = os.path.dirname(folder) or os.curdir
    if os.path.basename(path).lower() not in SYSTEM_FOLDERS:
        yield Match(path, problem=f"cannot be read: {reason(error)}")


def _names_for(folder: str, part: str, only_folders: bool) -> Iterator[tuple[str, bool]]:
    """Yields the names that one component of a pattern expands to.

    Each comes with True if it was found by listing the folder, and so is known to exist.
    """
    has_brackets = "[" in part or "{" in part
    if not _is_special(part) or (has_brackets and _is_there(folder + part)):
        yield part, False
    elif RANGE.search(part):
        for numbered in _with_numbers(part):
            yield from _names_for(folder, numbered, only_folders)
    else:
        for name in _children(folder, WILDCARD.split(part)[0], only_folders):
            # In a folder on a disk, as in a shell, a wildcard does not match a hidden name.
            is_hidden = name.startswith(".") and not part.startswith(".") and not is_url(folder)
            if fnmatchcase(os.path.normcase(name), os.path.normcase(part)) and not is_hidden:
                yield name, True


def _children(folder: str, prefix: str, only_folders: bool) -> Iterator[str]:
    """Yields the names in a folder, in order. In a bucket, only those that start with `prefix`."""
    if is_url(folder):
        with naming(folder), locations.reading(folder) as store:
            if store.is_folder(folder):
                entries = store.listing(folder, recursive=False, prefix=prefix)
                yield from (each.name for each in entries if each.is_folder or not only_folders)
        return
    try:
        with os.scandir(folder or os.curdir) as found:
            names = (each.name for each in found if not only_folders or os.path.isdir(each))
            yield from scratch.in_order(names)
    except (FileNotFoundError, NotADirectoryError):
        return


def _at_any_depth(
    folder: str, parts: Sequence[str], above: tuple[Hashable, ...] = ()
) -> Iterator[Match]:
    """Yields the matches in a local folder and in all below it.

    `above` identifies the folder's ancestors, so that a link back to one is not followed.
    """
    own = locations.identity(folder or os.curdir)
    if own in above:
        return
    yield from _walk(folder, parts, must_exist=True)
    try:
        for name, _ in _names_for(folder, "*", only_folders=True):
            yield from _at_any_depth(folder + name + os.sep, parts, (*above, own))
    except OSError as error:
        yield from _unreadable(folder, error)


def _in_bucket(folder: str, parts: Sequence[str]) -> Iterator[Match]:
    """Yields a `**` pattern's matches in a bucket, from a single recursive listing."""
    with naming(folder), locations.reading(folder) as store:
        for entry in store.listing(folder):
            if _fits(entry.name.split("/"), parts):
                yield Match(folder + entry.name)


def _fits(names: Sequence[str], parts: Sequence[str]) -> bool:
    """Returns whether the parts of a path match the parts of a pattern."""
    if not names or not parts:
        return not names and not parts
    if parts[0] == ANY_DEPTH:
        return any(_fits(names[skipped:], parts[1:]) for skipped in range(len(names) + 1))
    name, forms = names[0], _with_numbers(parts[0])
    is_match = name == parts[0] or any(fnmatchcase(name, form) for form in forms)
    return is_match and _fits(names[1:], parts[1:])


def _with_numbers(text: str) -> Iterator[str]:
    """Expands ranges as a shell does: `a{08..10}` yields `a08`, `a09` and `a10`."""
    found = RANGE.search(text)
    if not found:
        yield text
        return
    first, last = int(found[1]), int(found[2])
    if abs(last - first) >= MAX_RANGE_LENGTH:
        raise ReadmeError(f"the range {found[0]} has more than {MAX_RANGE_LENGTH:,} numbers")
    is_padded = any(len(end) > 1 and end.startswith("0") for end in found.groups())
    width = max(map(len, found.groups())) if is_padded else 1
    step = 1 if first <= last else -1
    for number in range(first, last + step, step):
        for rest in _with_numbers(text[found.end() :]):
            yield f"{text[: found.start()]}{number:0{width}}{rest}"
