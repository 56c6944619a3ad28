"""The one error that the library raises for anything a user can mend."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from readme_jax.secrecy import censored


class ReadmeError(Exception):
    """A picture, key, model or path cannot be used. The message names the cause."""

    subject: str | None = None  # the thing at fault, where `naming` has named it

    def __init__(self, *args: object) -> None:
        # Messages quote their arguments, and any argument may be a key's text by mistake.
        super().__init__(*(censored(arg) if isinstance(arg, str) else arg for arg in args))


class Refusal(ReadmeError):
    """Says what is wrong with a thing whose name only a caller knows: "is empty"."""


class KeyFailure(ReadmeError):
    """A key that is held elsewhere did not sign. The picture is not at fault."""


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Puts the name in front of a `Refusal`."""
    try:
        yield
    except Refusal as error:
        named = ReadmeError(f"{subject} {error}")
        named.subject = str(subject)
        raise named from None


def check_choice(what: str, given: object, choices: Sequence[str]) -> None:
    if given not in choices:
        raise ReadmeError(f"there is no {what} {given!r}; choose from {', '.join(choices)}")


def reason(error: BaseException) -> str:
    """Another library's complaint, as part of one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    lines = [line.strip() for line in censored(text).splitlines() if line.strip()]
    return "; ".join(dict.fromkeys(lines[:3]))[:200] or type(error).__name__
