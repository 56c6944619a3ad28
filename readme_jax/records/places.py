"""Telling a folder from a URL, in an argument that may be either."""

import os
import re

from readme_jax.errors import ReadmeError
from readme_jax.files.storage import StrPath
from readme_jax.keys.files import refuse_key_text


def is_url(place: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", place))


def path_text(name: str, given: StrPath) -> str:
    """Gives a path or URL as text. It refuses a key's text, which could be sent to a host."""
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if not isinstance(text, str):
        raise ReadmeError(f"{name} must be a path, not {type(given).__name__}")
    if not text:
        raise ReadmeError(f"the path for {name} is empty")
    refuse_key_text(text)
    return text


def from_anywhere(name: str, given: StrPath | None) -> str | None:
    """Spells a path or URL so that a worker in any folder finds the same place."""
    if given is None:
        return None
    text = path_text(name, given)
    return text if is_url(text) else os.path.abspath(text)
