"""Reporting that a file is not *plain*, so that viewers may decode different pixels from it.

A file is plain if it uses only structures that every viewer is known to show alike. The checks
list what is known and reject the rest, because a list of suspect structures is never complete.
"""

from collections.abc import Callable
from dataclasses import replace

from readme_jax.imaging.picture import Picture

OUTSIDE_PALETTE = "some of its pixels have no colour in its palette"


class NotPlainError(Exception):
    """Viewers may choose different pixels. The message is a clause that gives the cause."""


def require(condition: object, otherwise: str) -> None:
    """Raises `NotPlainError` with the cause `otherwise`, unless `condition` is true."""
    if not condition:
        raise NotPlainError(otherwise)


def why_not_plain(check: Callable[[], None]) -> str | None:
    """Runs a format's check, and returns the first cause that it finds, or None."""
    try:
        check()
    except NotPlainError as error:
        return str(error)
    return None


def disputed_if(cause: str | None, picture: Picture) -> Picture:
    """Flags the picture as one that viewers may show differently, unless `cause` is None.

    The cause is added to the messages that both verifying and signing give to the user.
    """
    if cause is None:
        return picture
    note = f"viewers may show different pictures, because {cause}"
    picture = replace(picture, disputed=True, unchecked=(*picture.unchecked, note))
    return picture.noting(f"{note}; check that the signed copy shows the one that you meant")
