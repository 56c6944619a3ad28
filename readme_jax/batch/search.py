"""Searching a folder or a bucket for pictures, lazily, and counting all that is left out."""

import os
import unicodedata
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from enum import StrEnum
from itertools import islice
from typing import NamedTuple

from readme_jax.batch import locations, scratch, shards
from readme_jax.batch.exclusions import Exclusions
from readme_jax.errors import ReadmeError, naming, reason
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.names import PICTURE_EXTENSIONS, is_picture, suffix_of
from readme_jax.files.storage import HEAD_BYTES
from readme_jax.records.places import is_url

OUR_PREFIX = ".readme-jax-"  # starts the names of our own receipt files and temporary files
# Where a NAS or an operating system keeps thumbnails, snapshots and deleted files.
SYSTEM_FOLDERS = {
    *("@eadir", "#recycle", "#snapshot", "@sharesnap", "@recycle", "@recently-snapshot"),
    *("$recycle.bin", "system volume information", "__macosx", "lost+found"),
}
KEYS_PER_PAGE = 1000  # how many of a bucket's keys are looked at together
# Threads that fetch the first bytes of objects with no extension, to see whether they are pictures.
SNIFFING_THREADS = 16
# One of these prefixes is put on each name in a local folder before the names are sorted, so that
# files come before subfolders.
FILE_MARK = "0"
FOLDER_MARK = "1"


class Omission(StrEnum):
    """Why something was passed over."""

    NOT_A_PICTURE = "not a picture"
    SHARD = "a shard that was not named"
    HIDDEN = "hidden"
    SYSTEM = "a system's own folder"
    EXCLUDED = "excluded"
    EMPTY = "a listed folder with no pictures"
    REPEATED = "another name for a folder that is searched"


class Omissions:
    """How many things were passed over for each reason, and the first of each."""

    def __init__(self) -> None:
        self.counts: Counter[Omission] = Counter()
        self.first: dict[Omission, str] = {}

    def add(self, why: Omission, location: str) -> None:
        self.counts[why] += 1
        self.first.setdefault(why, location)


class Found(NamedTuple):
    """A picture, or a file or folder that could not be examined."""

    location: str
    name: str  # its path below the folder that is searched
    problem: str | None = None  # what is wrong with it, as the rest of a sentence


class Passed(NamedTuple):
    """Something that the search passed over."""

    location: str
    why: Omission


class Boundary:
    """Marks a point in a search after which no name can clash with an earlier one.

    Two names clash if they differ only in letter case, Unicode normalisation or extension, as they
    may then get the same output. In a bucket the guarantee is weaker: it rules out only a later key
    that spells an earlier one differently, such as `a//b` for `a/b`.
    """


def folded(name: str) -> str:
    """Returns the name case-folded and Unicode-normalised, as some file systems compare names."""
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", name).casefold()


class Search:
    """Iterates over one folder, depth first and in order of name.

    Args:
        own_name: the folder's name as a wildcard matched it. `--exclude` patterns are also tried
            on paths that start with it.
    """

    def __init__(self, top: str, exclusions: Exclusions, own_name: str = "") -> None:
        self._top, self._exclusions, self._own_name = top, exclusions, own_name
        # Set once two folders have names that clash, as `Trip` and `trip` do. Their pictures' names
        # may then clash too, so no further `Boundary` is given.
        self._has_clash = False

    def __iter__(self) -> Iterator[Found | Passed | Boundary]:
        return self._in_bucket() if is_url(self._top) else self._on_disk()

    def _on_disk(self) -> Iterator[Found | Passed | Boundary]:
        """Walks a local folder. Links to folders come last, so a folder keeps its real name."""
        start = len(os.path.join(self._top, ""))
        links = deque([self._top])
        # The folders from the top down to the present one, each with its remaining entries.
        open_folders: list[tuple[str, Iterator[str]]] = []
        with closing(scratch.TextSet()) as seen, closing(scratch.TextSet()) as folder_names:
            while open_folders or links:
                if open_folders:
                    parent, entries = open_folders[-1]
                    try:
                        entry = next(entries, None)
                    except OSError as error:
                        entry = None
                        yield Found(parent, parent[start:], f"cannot be read: {reason(error)}")
                    if entry is None:
                        open_folders.pop()
                        continue
                    path = os.path.join(parent, entry[1:])
                    if entry[0] == FILE_MARK:
                        yield from self._judged(path, path[start:], head_on_disk(path))
                        continue
                    if why := self._folder_omission(path, path[start:]):
                        yield Passed(path, why)
                        continue
                    if os.path.islink(path):
                        links.append(path)
                        continue
                else:
                    path = links.popleft()
                if (own := locations.identity(path)) and not seen.add(repr(own)):
                    yield Passed(path, Omission.REPEATED)
                    continue
                if not self._has_clash:
                    yield Boundary()
                open_folders.append((path, scratch.in_order(self._entries(path, folder_names))))

    def _entries(self, folder: str, folder_names: scratch.TextSet) -> Iterator[str]:
        """Yields each name in a local folder, prefixed with `FILE_MARK` or `FOLDER_MARK`.

        It sets `_has_clash` if two subfolders' names differ only in case or Unicode normalisation.
        """
        with os.scandir(folder) as entries:
            for entry in entries:
                is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
                if is_folder and not folder_names.add(folded(entry.path)):
                    self._has_clash = True
                yield (FOLDER_MARK if is_folder else FILE_MARK) + entry.name

    def _in_bucket(self) -> Iterator[Found | Passed | Boundary]:
        """Walks a bucket. To save requests, it reads an object only if that has no extension."""
        omitted_folder = None  # the folder being skipped, whose objects are listed consecutively
        with (
            naming(self._top),
            locations.reading(self._top) as store,
            ThreadPoolExecutor(SNIFFING_THREADS) as pool,
        ):
            listing = store.listing(self._top)
            while page := list(islice(listing, KEYS_PER_PAGE)):
                kept = {}
                for name, size, _ in page:
                    if omitted_folder and name.startswith(omitted_folder):
                        continue
                    if passed := self._omitted_folder_above(name):
                        omitted_folder = f"{passed[0]}/"
                        yield Passed(self._url_of(passed[0]), passed[1])
                    else:
                        kept[name] = size
                bare = [n for n in kept if kept[n] and not suffix_of(n) and OUR_PREFIX not in n]
                heads = dict(zip(bare, pool.map(self._head_in_bucket, bare), strict=True))
                for name, size in kept.items():
                    # The key `a//b.jpg` gets the same output as `a/b.jpg`.
                    self._has_clash |= not {"", "."}.isdisjoint(name.split("/"))
                    yield from self._judged(self._url_of(name), name, heads.get(name, b""), size)
                if not self._has_clash:
                    yield Boundary()

    def _url_of(self, name: str) -> str:
        return locations.join(self._top, name)

    def _head_in_bucket(self, name: str) -> bytes | None:
        with suppress(ReadmeError):
            return locations.read_head(self._url_of(name))
        return None

    def _omitted_folder_above(self, name: str) -> tuple[str, Omission] | None:
        parts = name.split("/")
        for folder in ("/".join(parts[:end]) for end in range(1, len(parts))):
            if why := self._folder_omission(self._url_of(folder), folder):
                return folder, why
        return None

    def _folder_omission(self, location: str, name: str) -> Omission | None:
        own = os.path.basename(name)
        if own.startswith(".") and own not in (".", ".."):  # an object's path may hold these
            return Omission.HIDDEN
        if own.lower() in SYSTEM_FOLDERS:
            return Omission.SYSTEM
        return Omission.EXCLUDED if self._is_excluded(location, name) else None

    def _is_excluded(self, location: str, name: str) -> bool:
        longer = [os.path.join(self._own_name, name)] if self._own_name else []
        return self._exclusions.excludes(location, name, *longer)

    def _judged(
        self, location: str, name: str, head: bytes | None, size: int = 0
    ) -> Iterator[Found | Passed]:
        """Yields what one file turns out to be, or nothing for a hidden file that is no picture.

        Args:
            head: its first bytes. None means that it cannot be read, so it is taken for a picture,
                and gets an error of its own when its turn comes.
        """
        own = os.path.basename(name)
        if own.startswith("."):
            # macOS keeps a file's attributes in `._NAME`, which has the file's extension.
            if not own.startswith((OUR_PREFIX, "._")) and is_picture(own, head or b""):
                yield Passed(location, Omission.HIDDEN)
        elif self._is_excluded(location, name):
            yield Passed(location, Omission.EXCLUDED)
        elif shards.is_shard(own):
            yield Passed(location, Omission.SHARD)
        elif head is not None and not is_picture(own, head):
            yield Passed(location, Omission.NOT_A_PICTURE)
        elif size > MAX_FILE_BYTES:
            yield Found(location, name, f"has {size:,} bytes; the limit is {MAX_FILE_BYTES:,}")
        else:
            yield Found(location, name)


def head_on_disk(path: str) -> bytes | None:
    """Returns a file's first bytes, by which to tell whether it is a picture.

    It returns no bytes if the extension already shows a picture, or if the file cannot be read. It
    returns None for a broken link.
    """
    if suffix_of(path) in PICTURE_EXTENSIONS:
        return b""
    if not os.path.isfile(path):
        return b"" if os.path.exists(path) else None
    with suppress(OSError), open(path, "rb") as file:
        return file.read(HEAD_BYTES)
    return b""
