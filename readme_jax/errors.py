"""The one error that the library raises for anything a user can mend."""


class ReadmeError(Exception):
    """A picture, key, model or path cannot be used. The message names the cause."""


def reason(error: BaseException) -> str:
    """Another library's complaint, as part of one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    return "; ".join(dict.fromkeys(lines[:3]))[:200] or type(error).__name__
