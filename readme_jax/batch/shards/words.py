"""Turning a value that a shard holds into a picture's caption or id."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from uuid import UUID

from readme_jax.batch.shards import Member
from readme_jax.errors import ReadmeError
from readme_jax.options import SignOptions


def with_words(picture: Member, values: Mapping[str, Any]) -> Member:
    """Returns the picture with its caption and id, given their raw `values` from the shard.

    A null or empty value leaves the command's own option in force. A value that cannot be signed,
    such as a caption that is too long, becomes this one picture's `problem`.
    """
    try:
        texts = {option: _as_text(option, value) for option, value in values.items()}
        words: dict[str, Any] = {option: text for option, text in texts.items() if text}
        if words:
            SignOptions(c2pa=True, **words)  # checks them as the signer will
    except ReadmeError as error:
        return replace(picture, data=None, problem=picture.problem or f"is not signed: {error}")
    return replace(picture, words=tuple(words.items()))


def _as_text(option: str, value: Any) -> str:
    """Returns a value as text, without the white space around it. An id is often a number."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        try:
            value = value.decode("utf-8-sig")
        except UnicodeDecodeError:
            raise ReadmeError(f"the {option} is not valid UTF-8") from None
    if isinstance(value, bool) or not isinstance(value, str | int | UUID):
        raise ReadmeError(f"the {option} must be text or an integer, not {type(value).__name__}")
    return str(value).strip()
