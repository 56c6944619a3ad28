"""Matching `--exclude` patterns against names and paths."""

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from readme_jax.batch import locations
from readme_jax.records.places import is_url

WILDCARD = re.compile(r"[*?[]")


def matching_patterns(name: str, patterns: Sequence[str]) -> list[str]:
    """Returns the patterns that match a relative path, a component of it, or a parent folder."""
    if not patterns:
        return []
    parts = [part for part in _with_slashes(name).split("/") if part != "."]
    candidates = [*parts, *_with_parents(parts)]
    return [pattern for pattern in patterns if _matches_any(candidates, _tidied(pattern))]


class Exclusions:
    """The `--exclude` patterns of one run, and which of them have matched something so far."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self.patterns = patterns
        self.matched: set[str] = set()
        # A pattern such as `./photos/private/` may also be a path from the working folder.
        self._as_paths = {each: _absolute(each) for each in patterns if _may_be_a_path(each)}

    def excludes(self, location: str, *names: str) -> bool:
        """Returns whether a pattern matches the location's absolute path, or one of its `names`.

        Each name is a relative path, usually from the folder being searched. A pattern with no
        slash is tried only on `names`. If it were tried on the folders above them too, `--exclude
        data` would exclude everything in `/data/photos`.
        """
        if not self.patterns:
            return False
        found = [each for name in names for each in matching_patterns(name, self.patterns)]
        if self._as_paths:
            paths = _with_parents(_absolute(location).split("/"))
            found += [each for each, path in self._as_paths.items() if _matches_any(paths, path)]
        self.matched.update(found)
        return bool(found)


def _may_be_a_path(pattern: str) -> bool:
    """Returns whether the pattern has a slash, and its first component is a literal name."""
    first, has_slash, _ = _with_slashes(pattern).partition("/")
    return bool(has_slash) and (not WILDCARD.search(first) or os.path.isdir(first))


def _absolute(location: str) -> str:
    location = locations.parsed(location)
    return location.rstrip("/") if is_url(location) else _with_slashes(os.path.abspath(location))


def _matches_any(candidates: Sequence[str], pattern: str) -> bool:
    """Returns whether a glob matches any candidate, with `[` read as a wildcard or literally."""
    literal_brackets = pattern.replace("[", "[[]")
    forms = {pattern, literal_brackets}
    return any(fnmatchcase(candidate, form) for form in forms for candidate in candidates)


def _with_parents(parts: Sequence[str]) -> list[str]:
    """Returns `a/b` and `a/b/c` for the parts `a`, `b` and `c`."""
    return ["/".join(parts[:end]) for end in range(2, len(parts) + 1)]


def _tidied(pattern: str) -> str:
    return _with_slashes(pattern).removeprefix("./").rstrip("/")


def _with_slashes(path: str) -> str:
    return path.replace(os.sep, "/")
