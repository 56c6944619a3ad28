"""Names each input's output, and assigns it to one part of a batch that `--part` splits."""

import os
import posixpath
from pathlib import Path, PurePath
from typing import NamedTuple

from readme_jax.batch import locations, scratch
from readme_jax.batch.search import folded
from readme_jax.batch.tasks import Task
from readme_jax.errors import ReadmeError
from readme_jax.files.names import (
    BY_EXTENSION,
    EXTENSIONS,
    PICTURE_EXTENSIONS,
    format_named,
    suffix_of,
)
from readme_jax.hashing import sha256
from readme_jax.records.places import is_url
from readme_jax.urls import is_web


class Part(NamedTuple):
    """One of several shares of a batch, as `--part I/N` names it."""

    number: int = 0  # counting from 0
    shares: int = 1

    def holds(self, name: str) -> bool:
        """Returns whether the output with this name, below the output folder, is in this share.

        The answer depends on nothing else, so every machine agrees on it. Never change the hash:
        the shares of one batch may be run by different versions.
        """
        if self.shares == 1:
            return True
        digest = sha256(scratch.encoded(folded(tidied(name))))
        return int.from_bytes(digest[:8]) % self.shares == self.number


def tidied(name: str) -> str:
    """Returns a relative path with forward slashes, and with no `.` or doubled slash."""
    return posixpath.normpath(name.replace(os.sep, "/"))


def to_named_output(path: str, output: str, format_name: str | None = None) -> Task:
    """Returns the task for an output whose extension picks the format."""
    if Task(path).is_shard:
        suffix = suffix_of(locations.name_of(path))
        if suffix_of(output) != suffix:
            name = Task(path).name
            raise ReadmeError(f"{name} is a shard, so it goes to a {suffix} file or a folder")
        return shard_task(path, output, format_name)
    name = format_named(Path(output).suffix)
    if format_name and format_name != name:
        raise ReadmeError(f"{output} names {name}, but --format asks for {format_name}")
    return Task(path, output, name)


def shard_task(path: str, output: str, format_name: str | None) -> Task:
    if format_name:
        name = Task(path).name
        raise ReadmeError(f"--format cannot apply to the shard {name}, whose names must stay")
    return Task(path, output)


def renamed(name: str, format_name: str | None) -> str:
    """Returns the name with the format's extension, or unchanged if there is no format."""
    if format_name is None:
        return name
    stem, suffix = os.path.splitext(name)
    if BY_EXTENSION.get(suffix.lower()) == format_name:
        return name
    return (stem if suffix.lower() in PICTURE_EXTENSIONS else name) + EXTENSIONS[format_name][0]


def mirrored(path: str) -> str:
    """Returns a path or URL as a relative path, without its drive, bucket, host or leading `..`."""
    if is_url(path):
        below_host = locations.without_query(path).partition("://")[2].partition("/")[2]
        if is_web(path):
            return posixpath.join(posixpath.dirname(below_host), locations.name_of(path))
        return below_host
    parts = os.path.splitdrive(os.path.normpath(path))[1].split(os.sep)
    return os.sep.join(part for part in parts if part not in ("", os.curdir, os.pardir))


def escapes(name: str) -> bool:
    """Returns whether a name would lead out of a folder that it is joined to, on this system."""
    path = PurePath(name)
    return bool(path.anchor) or os.pardir in path.parts


def name_within(path: str, folder: str) -> str | None:
    """Returns the path relative to the folder, or None if it lies outside. Neither need exist.

    A local path lies inside if it does so either as it is spelled or once links are followed.
    """
    if is_url(path) != is_url(folder):
        return None
    if is_url(path):
        inner, outer = f"{locations.identity(path)}/", f"{locations.identity(folder)}/"
        return inner[len(outer) :] if inner.startswith(outer) else None
    for form in (os.path.abspath, os.path.realpath):
        if (resolved := Path(form(path))).is_relative_to(form(folder)):
            return str(resolved.relative_to(form(folder)))
    return None


def lies_in(path: str, folder: str) -> bool:
    return name_within(path, folder) is not None
