"""The library's errors. All are `ReadmeError`s, and the type says what is at fault.

    PictureError      the picture; trying it again would fail in the same way
    StorageFailure    a disk, a bucket or a store of records
    KeyFailure        a key that is held by an agent, a token or a service
    InternalFailure   this process, as when it runs out of memory

A plain `ReadmeError` is a mistake in the arguments. Any other exception is a bug of ours.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from readme_jax.secrecy import censored

NEEDS_MEMORY = "needs more memory than there is"
# How OpenCV, libjpeg, libvips, ONNX Runtime and the system report a failed allocation.
FAILED_ALLOCATION = re.compile(
    r"insufficient memory|out of memory|failed to allocate|cannot allocate memory|bad_alloc",
    re.IGNORECASE,
)
MAX_REASON_LINES = 3
MAX_REASON_CHARACTERS = 200


class ReadmeError(Exception):
    """A picture, key, model or path cannot be used. The message names the cause."""

    subject: str | None = None  # the name that `naming` put at the start of the message

    def __init__(self, *args: object) -> None:
        # Messages quote the user's arguments, and one of those may be a private key's text by
        # mistake. Any such text is removed, so that it cannot reach a log.
        super().__init__(*(censored(arg) if isinstance(arg, str) else arg for arg in args))


class PictureError(ReadmeError):
    """The picture cannot be decoded or signed. Other pictures are not affected."""


class StorageFailure(ReadmeError):
    """A disk, a bucket or a store of records could not be read or written."""


class KeyFailure(ReadmeError):
    """A key that is held elsewhere did not sign. The picture is not at fault."""


class InternalFailure(ReadmeError):
    """The work failed within this process. Neither the picture nor the user is at fault."""


class OutOfMemory(InternalFailure, MemoryError):
    """The process ran out of memory. The picture is not at fault."""


class Refusal(ReadmeError):
    """An error whose message lacks its subject, such as "is empty".

    Code that has only a file's bytes raises this. A caller that knows the file's name completes
    the message with `naming`.
    """


class Unreadable(Refusal, StorageFailure):
    """A `Refusal` for a file that the storage failed to deliver, whatever the file holds."""


@contextmanager
def naming(subject: object, error_type: type[ReadmeError] = ReadmeError) -> Iterator[None]:
    """Turns a `Refusal` into an `error_type` whose message starts with `subject`.

    The subject is not to blame for a failure of the storage or a lack of memory, so those become
    `StorageFailure` and `OutOfMemory` whatever `error_type` is.
    """
    try:
        yield
    except Refusal as error:
        named_type = StorageFailure if isinstance(error, StorageFailure) else error_type
        named = named_type(f"{subject} {error}")
        named.subject = str(subject)
        raise named from None
    except ReadmeError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise OutOfMemory(f"{subject} {NEEDS_MEMORY}") from None
        raise


def is_out_of_memory(error: BaseException) -> bool:
    """Returns whether the error is a failed allocation, in Python or in a native library."""
    if isinstance(error, MemoryError):
        return True
    return not isinstance(error, ReadmeError) and bool(FAILED_ALLOCATION.search(reason(error)))


def check_choice(what: str, given: object, choices: Sequence[str]) -> None:
    """Raises an error that lists the choices, unless `given` is one of them."""
    if given not in choices:
        raise ReadmeError(f"there is no {what} {given!r}; choose from {', '.join(choices)}")


def reason(error: BaseException) -> str:
    """Returns another library's error message, shortened to fit within one line of ours."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    lines = [line.strip() for line in censored(text).splitlines() if line.strip()]
    distinct = dict.fromkeys(lines[:MAX_REASON_LINES])
    return "; ".join(distinct)[:MAX_REASON_CHARACTERS] or type(error).__name__
