"""Checks for an argument that may be a local path or a URL, such as `records`."""

import os
import re

from readme_jax.errors import ReadmeError
from readme_jax.files.storage import StrPath
from readme_jax.keys.files import refuse_key_text

LOCAL_SCHEME = re.compile(r"(file|local)://", re.IGNORECASE)  # fsspec's URLs for the local disk


def is_url(place: str) -> bool:
    """Returns whether the text starts with a scheme. `C://` is a Windows drive, not a scheme."""
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", place))


def path_text(name: str, given: StrPath) -> str:
    """Returns the argument called `name` as a string. A `file://` URL becomes a plain path.

    A private key's text is refused, because it would otherwise become a file's name or be sent to
    a server.
    """
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if not isinstance(text, str):
        raise ReadmeError(f"{name} must be a path, not {type(given).__name__}")
    refuse_key_text(text)
    if scheme := LOCAL_SCHEME.match(text):
        text = text[scheme.end() :]
    if not text:
        raise ReadmeError(f"the path for {name} is empty")
    return text


def from_anywhere(name: str, given: StrPath | None) -> str | None:
    """Returns a URL as it is, and a path made absolute, so that it holds in any working folder."""
    if given is None:
        return None
    text = path_text(name, given)
    return text if is_url(text) else os.path.abspath(text)
