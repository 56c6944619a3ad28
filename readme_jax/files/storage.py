"""Reading and writing whole files, so that no failure leaves part of one behind."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from readme_jax.errors import ReadmeError, Refusal, reason

StrPath: TypeAlias = str | os.PathLike[str]

HEAD_BYTES = 64  # enough to tell any format


def read_file(path: Path, limit: int, check_head: Callable[[bytes], object] | None = None) -> bytes:
    """The file's bytes. `check_head` may refuse a large file by its first few."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait for ever
            raise Refusal("is a folder" if path.is_dir() else "is not a regular file")
        if status.st_size > limit:
            raise Refusal(f"has {status.st_size:,} bytes; the limit is {limit:,}")
        with path.open("rb", buffering=0) as file:
            if check_head:
                check_head(file.read(HEAD_BYTES))
                file.seek(0)
            return file.readall()
    except FileNotFoundError:
        raise Refusal("does not exist") from None
    except (OSError, ValueError) as error:
        raise Refusal(f"cannot be read: {reason(error)}") from None


def same_file(a: Path, b: Path) -> bool:
    """Through links, and on a disk that ignores letter case."""
    try:
        return a.samefile(b)
    except OSError:
        return False


def write_file(path: Path, data: bytes, *, replace: bool = False, mode: int = 0o666) -> None:
    """Makes `path` appear whole or not at all."""
    draft = path.with_name(f".readme-jax-{secrets.token_hex(8)}.part")
    try:
        with contextlib.suppress(FileExistsError):  # a file in the way is named by the next step
            path.parent.mkdir(parents=True, exist_ok=True)
        if _write_unnamed(draft if replace else path, data, mode):
            if replace:
                os.replace(draft, path)
            return
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
        with open(os.open(draft, flags, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if replace else _move_unless_taken)(draft, path)
    except FileExistsError:
        raise ReadmeError(f"{path} already exists") from None
    except OSError as error:
        raise ReadmeError(f"cannot write {path}: {reason(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _write_unnamed(path: Path, data: bytes, mode: int) -> bool:
    """Names the file only once it is complete, so even SIGKILL leaves no draft. Linux only."""
    if not hasattr(os, "O_TMPFILE"):
        return False
    with contextlib.ExitStack() as stack:
        try:
            descriptors = os.open("/proc/self/fd", os.O_RDONLY)
            stack.callback(os.close, descriptors)
            unnamed = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, mode)
        except OSError:
            return False
        file = stack.enter_context(open(unnamed, "wb"))
        file.write(data)
        file.flush()
        os.fsync(unnamed)
        try:
            os.link(str(unnamed), path, src_dir_fd=descriptors)
        except FileExistsError:
            raise
        except OSError:
            return False
    return True


def _move_unless_taken(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)
    except FileExistsError:
        raise
    except OSError:  # memory cards and some network shares have no hard links
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "exists") from None
        os.replace(draft, path)
