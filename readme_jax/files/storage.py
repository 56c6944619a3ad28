"""Reads files, and writes them atomically, so that a failure never leaves a partial file."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

from readme_jax.errors import ReadmeError, Refusal, StorageFailure, Unreadable, reason

StrPath: TypeAlias = str | os.PathLike[str]

HEAD_BYTES = 64  # enough to identify any supported format


class AlreadyExists(ReadmeError):
    """The output path already exists, and replacing it was not allowed."""


def read_file(path: Path, limit: int, check_head: Callable[[bytes], object] | None = None) -> bytes:
    """Returns a file's bytes, and refuses a file of more than `limit` bytes.

    `check_head` is called with the first few bytes, so that it can refuse a large file before the
    rest is read.
    """
    with refusing_unreadable(), open_file(path, buffering=0) as file:
        if (size := os.fstat(file.fileno()).st_size) > limit:
            raise Refusal(f"has {size:,} bytes; the limit is {limit:,}")
        if check_head:
            check_head(file.read(HEAD_BYTES))
            file.seek(0)
        return file.read()


def open_file(path: Path, buffering: int = -1) -> BinaryIO:
    """Opens a regular file for reading, and refuses anything else."""
    with refusing_unreadable():
        if path.is_symlink() and not path.exists():
            raise Refusal(f"does not exist: it is a link to {path.readlink()}, which is missing")
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise Refusal("is a folder" if path.is_dir() else "is not a regular file")
        return path.open("rb", buffering=buffering)


@contextlib.contextmanager
def refusing_unreadable() -> Iterator[None]:
    """Turns an error from opening or reading a file into a `Refusal` that gives the cause."""
    try:
        yield
    except FileNotFoundError:
        raise Refusal("does not exist") from None
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) == errno.ENOMEM:
            raise MemoryError from None
        raise Unreadable(f"cannot be read: {reason(error)}") from None


def same_file(a: Path, b: Path) -> bool:
    """Returns whether two paths name one file, even through a link or in different letter case."""
    try:
        return a.samefile(b)
    except OSError:
        return False


def write_file(path: Path, data: bytes, *, replace: bool = False, mode: int = 0o666) -> None:
    """Writes a file atomically: `path` appears with all of `data`, or not at all."""
    with drafting(path, replace=replace, mode=mode) as file:
        file.write(data)


@contextlib.contextmanager
def drafting(path: Path, *, replace: bool = False, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yields a temporary file, which becomes `path` only if the block ends without an error."""
    draft = path.with_name(f".readme-jax-{secrets.token_hex(8)}.part")
    try:
        # If the parent is a file, opening the draft below fails with a clearer error.
        with contextlib.suppress(FileExistsError):
            path.parent.mkdir(parents=True, exist_ok=True)
        unnamed = _unnamed_file(path.parent, mode)
        with unnamed or _new_file(draft, mode) as file:
            yield file
            _sync(file)
            if unnamed and _link(file, draft if replace else path):
                if not replace:
                    return
            elif unnamed:
                file.seek(0)
                with _new_file(draft, mode) as copy:
                    shutil.copyfileobj(file, copy)
                    _sync(copy)
        (os.replace if replace else _move_unless_taken)(draft, path)
    except FileExistsError:
        raise AlreadyExists(f"{path} already exists") from None
    except OSError as error:
        raise StorageFailure(f"cannot write {path}: {reason(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _unnamed_file(folder: Path, mode: int) -> BinaryIO | None:
    """Opens a file in `folder` that has no name yet, or returns None where that is unsupported.

    Linux can give it a name once it is complete, so even SIGKILL leaves no temporary file.
    """
    if not hasattr(os, "O_TMPFILE"):
        return None
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, mode), "r+b")
    except OSError:
        return None


def _new_file(path: Path, mode: int) -> BinaryIO:
    flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    return open(os.open(path, flags, mode), "r+b")


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _link(unnamed: BinaryIO, path: Path) -> bool:
    """Gives an unnamed file the name `path`. Returns False if the system cannot do that."""
    try:
        descriptors = os.open("/proc/self/fd", os.O_RDONLY)
        try:
            os.link(str(unnamed.fileno()), path, src_dir_fd=descriptors)
        finally:
            os.close(descriptors)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True


def _move_unless_taken(draft: Path, path: Path) -> None:
    """Gives the draft the name `path`, and raises `FileExistsError` if that name is taken."""
    try:
        os.link(draft, path)
    except FileExistsError:
        raise
    except OSError:  # memory cards and some network shares have no hard links
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "exists") from None
        os.replace(draft, path)
