"""Retrying a store's requests, and turning every client's errors into `OSError`s."""

import errno
import random
import time
from collections.abc import Callable
from typing import TypeVar

from readme_jax.errors import reason
from readme_jax.urls import without_credentials

T = TypeVar("T")

# A request fails once the store has been silent this long. A slow transfer has no time limit.
SILENCE_SECONDS = 15.0
MAX_TRIES = 8
# For `OUTAGE_SECONDS` after a request has failed all its tries, the store is presumed to be down,
# and other requests get fewer tries. A batch then reaches its limit on failures, and stops, sooner.
MAX_TRIES_IN_OUTAGE = 3
OUTAGE_SECONDS = 30
FIRST_PAUSE_SECONDS = 0.1  # the pause before a retry is random, up to a limit that keeps doubling
# A request is not tried again once this long has passed since its first failure.
PATIENCE_SECONDS = 10
PERMANENT_TYPES = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError)
PERMANENT_ERRNOS = (errno.EINVAL, errno.ENOSYS, errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
# Words in the names of the exceptions with which the clouds' clients report a failed login.
LOGIN_FAILURES = ("Credential", "Authentication", "RefreshError")
TEMPORARY_CLIENT_STATUSES = (408, 409, 425, 429)  # any other HTTP status from 400 to 499 is final

_outage_ends = 0.0  # the `time.monotonic` time until which the store is presumed to be down


def retried(request: Callable[[], T]) -> T:
    """Returns the request's result, and tries again after a failure that may be temporary."""
    global _outage_ends
    tries, first_failure = 0, None
    while True:
        try:
            return request()
        except MemoryError:
            raise
        except Exception as raised:  # the clients' errors share no base class
            error, tries = as_os_error(raised), tries + 1
        if is_permanent(error):
            raise error
        now = time.monotonic()
        first_failure = first_failure or now
        max_tries = MAX_TRIES_IN_OUTAGE if now < _outage_ends else MAX_TRIES
        if tries >= max_tries or now - first_failure > PATIENCE_SECONDS:
            _outage_ends = now + OUTAGE_SECONDS
            raise error
        time.sleep(FIRST_PAUSE_SECONDS * 2**tries * random.random())


def is_permanent(error: OSError) -> bool:
    """Returns whether a retry would only get the same error, as for a missing file or a denial."""
    return isinstance(error, PERMANENT_TYPES) or error.errno in PERMANENT_ERRNOS


def as_os_error(error: Exception) -> OSError:
    """Returns the standard exception that means the same as a client's own."""
    kind, cause = type(error).__name__, without_credentials(reason(error))
    # The HTTP status is `status_code` in Azure's client, and `code` in Google's.
    statuses = (getattr(error, name, None) for name in ("status_code", "code"))
    if status := next((each for each in statuses if isinstance(each, int)), None):
        return error_for_status(status, cause)
    # Google's client reports a denial as a plain `OSError` that starts with this word.
    if cause.startswith("Forbidden") or any(word in kind for word in LOGIN_FAILURES):
        return denied(cause)
    if isinstance(error, TimeoutError) or "Timeout" in kind:
        return OSError(errno.ETIMEDOUT, f"the store was silent for {SILENCE_SECONDS:g} seconds")
    if isinstance(error, PermissionError) and not cause.startswith("access is denied"):
        return denied(cause)
    if isinstance(error, OSError):
        return error
    is_misuse = isinstance(error, ValueError | NotImplementedError)
    return OSError(errno.EINVAL if is_misuse else errno.EIO, cause)


def error_for_status(status: int, cause: str) -> OSError:
    """Returns the standard exception for an HTTP status of failure."""
    if status in (401, 403):
        return denied(cause)
    if status in (404, 410):
        return FileNotFoundError(errno.ENOENT, cause)
    is_final = 400 <= status < 500 and status not in TEMPORARY_CLIENT_STATUSES
    return OSError(errno.EINVAL if is_final else errno.EIO, cause)


def denied(cause: str) -> PermissionError:
    return PermissionError(errno.EACCES, f"access is denied ({cause})")
