"""Reading a picture from standard input, and writing one to standard output."""

import os
from collections.abc import Sequence
from dataclasses import replace

from readme_jax.batch.tasks import STANDARD_INPUT, STANDARD_OUTPUT, STREAM, Task
from readme_jax.errors import ReadmeError, Refusal, reason
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.names import format_of
from readme_jax.files.storage import HEAD_BYTES

CHUNK_BYTES = 1 << 20


def check(
    inputs: Sequence[str], list_path: str | None, out: str | None, as_json: bool, ray: str | None
) -> None:
    """Raises an error for arguments that misuse `-`, or that name no input."""
    if not inputs and list_path is None:
        raise ReadmeError("name an INPUT, or give --list. See --help.")
    if list_path == STREAM and STREAM in inputs:
        raise ReadmeError("the list and a picture cannot both come from standard input")
    if list_path == STREAM and os.isatty(STANDARD_INPUT):
        raise ReadmeError("standard input is a terminal; pipe a list in, or name a file")
    if ray and STREAM in (*inputs, out):
        raise ReadmeError("--ray needs files, not standard input or output")
    if STREAM in inputs and os.isatty(STANDARD_INPUT):
        raise ReadmeError("standard input is a terminal; pipe a picture in, or name a file")
    if out == STREAM and as_json:
        raise ReadmeError("--json and --out - both need standard output; drop one")
    if out == STREAM and os.isatty(STANDARD_OUTPUT):
        raise ReadmeError("standard output is a terminal; pipe the picture on, or name a file")


def with_input(task: Task) -> Task:
    """Returns the task with standard input's bytes in it if its path is `-`, or else unchanged."""
    if task.path != STREAM:
        return task
    try:
        return replace(task, data=_read())
    except Refusal as error:
        return Task(STREAM, error=f"standard input {error}")
    except OSError as error:
        return Task(STREAM, error=f"standard input cannot be read: {reason(error)}")


def _read() -> bytes:
    with open(STANDARD_INPUT, "rb", closefd=False) as stream:
        data = bytearray(stream.read(HEAD_BYTES))
        format_of(bytes(data))  # refuses at once a stream that is no picture
        while chunk := stream.read(CHUNK_BYTES):
            data += chunk
            if len(data) > MAX_FILE_BYTES:
                raise Refusal(f"is too long; the limit is {MAX_FILE_BYTES:,} bytes")
    return bytes(data)


def write(data: bytes) -> None:
    # The descriptor is opened afresh with a buffer. When Python runs unbuffered, a write to
    # `sys.stdout.buffer` may take only part of the data.
    with open(STANDARD_OUTPUT, "wb", closefd=False) as stream:
        stream.write(data)
