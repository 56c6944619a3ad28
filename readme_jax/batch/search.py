"""Searching a folder or a bucket for pictures, and keeping count of all that is left out."""

import glob
import os
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum

from readme_jax.batch import locations, shards
from readme_jax.batch.exclusions import matching_patterns
from readme_jax.errors import naming, reason
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.names import PICTURE_EXTENSIONS, is_picture, suffix_of
from readme_jax.files.storage import HEAD_BYTES, refusing_unreadable
from readme_jax.records.places import is_url

OURS = ".readme-jax-"  # receipts and drafts
# Where a NAS or an operating system keeps thumbnails, snapshots and deleted files.
SYSTEM_FOLDERS = {
    *("@eadir", "#recycle", "#snapshot", "@sharesnap", "@recycle", "@recently-snapshot"),
    *("$recycle.bin", "system volume information", "__macosx", "lost+found"),
}
WILDCARD = re.compile(r"[*?[]")
SNIFFING_THREADS = 16


class Omission(StrEnum):
    """Why something was passed over."""

    NOT_A_PICTURE = "not a picture"
    SHARD = "a shard that was not named"
    HIDDEN = "hidden"
    SYSTEM = "a system's own folder"
    EXCLUDED = "excluded"
    REPEATED = "another name for a folder that is searched"


@dataclass
class Found:
    pictures: list[tuple[str, str]] = field(default_factory=list)  # a location, and its name within
    omitted: dict[Omission, list[str]] = field(default_factory=lambda: defaultdict(list))
    failures: dict[str, str] = field(default_factory=dict)  # what is wrong with each location


def is_excluded(name: str, patterns: Sequence[str]) -> bool:
    return bool(matching_patterns(name, patterns))


def is_pattern(given: str) -> bool:
    """A file's own name may hold a wildcard, and is then no pattern."""
    if given.startswith(("http://", "https://")) or not WILDCARD.search(given):
        return False
    return "?versionId=" not in given and not (
        locations.exists(given) or locations.is_folder(given)
    )


def expand(pattern: str) -> list[tuple[str, str]]:
    """Gives each match, with its name below the pattern's last folder that has no wildcard."""
    with naming(pattern), refusing_unreadable():
        if is_url(pattern):
            import fsspec

            system, path = fsspec.core.url_to_fs(pattern, use_listings_cache=False)
            paths = [pattern.rstrip("/").removesuffix(path) + n for n in sorted(system.glob(path))]
        else:
            paths = sorted(glob.glob(pattern, recursive=True))
    fixed = WILDCARD.split(pattern)[0]
    start = max(fixed.rfind("/"), fixed.rfind(os.sep)) + 1
    return [(path, path[start:]) for path in paths]


def search(folder: str, excluded: Sequence[str] = ()) -> Found:
    """Searches in depth and in order of name."""
    return (_search_url if is_url(folder) else _search_disk)(folder, excluded)


def _search_disk(top: str, excluded: Sequence[str]) -> Found:
    """Links to folders are followed last, so that a real folder keeps its own name."""
    found, start = Found(), len(os.path.join(top, ""))
    roots, seen = deque([top]), set()

    def failed(error: OSError) -> None:
        found.failures[error.filename] = f"cannot be read: {reason(error)}"

    while roots:
        for parent, folders, names in os.walk(roots.popleft(), onerror=failed):
            listed, folders[:] = sorted(folders), []
            if (own := locations.identity(parent)) in seen:
                found.omitted[Omission.REPEATED].append(parent)
                continue
            seen.add(own)
            for name in listed:
                path = os.path.join(parent, name)
                if why := _folder_omission(path[start:], excluded):
                    found.omitted[why].append(path)
                elif os.path.islink(path):
                    roots.append(path)
                else:
                    folders.append(name)
            for name in sorted(names):
                path = os.path.join(parent, name)
                _sort_file(found, path, path[start:], excluded, head_on_disk(path))
    return found


def _search_url(top: str, excluded: Sequence[str]) -> Found:
    """Only a file with no extension is judged by its content, since each look costs a request."""
    with naming(top), refusing_unreadable():
        sizes = {entry.name: entry.size for entry in locations.store_for(top).listing(top)}
    found, kept, folders = Found(), [], set()
    for name in sizes:
        for folder in _folders_above(name):
            if why := _folder_omission(folder, excluded):
                if folder not in folders:
                    found.omitted[why].append(locations.join(top, folder))
                folders.add(folder)
                break
        else:
            kept.append(name)
    bare = [name for name in kept if sizes[name] and not suffix_of(name) and OURS not in name]
    with ThreadPoolExecutor(SNIFFING_THREADS) as pool:
        urls = (locations.join(top, name) for name in bare)
        heads = dict(zip(bare, pool.map(_head_at_url, urls), strict=True))
    for name in kept:
        url = locations.join(top, name)
        _sort_file(found, url, name, excluded, heads.get(name, b""))
        if sizes[name] > MAX_FILE_BYTES and found.pictures[-1:] == [(url, name)]:
            found.pictures.pop()
            found.failures[url] = f"has {sizes[name]:,} bytes; the limit is {MAX_FILE_BYTES:,}"
    return found


def _folders_above(name: str) -> Iterable[str]:
    parts = name.split("/")
    return ("/".join(parts[:end]) for end in range(1, len(parts)))


def _folder_omission(name: str, excluded: Sequence[str]) -> Omission | None:
    own = os.path.basename(name)
    if own.startswith(".") and own not in (".", ".."):  # a key in a bucket may hold those
        return Omission.HIDDEN
    if own.lower() in SYSTEM_FOLDERS:
        return Omission.SYSTEM
    return Omission.EXCLUDED if excluded and is_excluded(name, excluded) else None


def _sort_file(
    found: Found, location: str, name: str, excluded: Sequence[str], head: bytes | None
) -> None:
    """`head` is None for a file that cannot be read, which then gets an error of its own."""
    own = os.path.basename(name)
    if own.startswith("."):
        if not own.startswith((OURS, "._")) and is_picture(own, head or b""):
            found.omitted[Omission.HIDDEN].append(location)
    elif excluded and is_excluded(name, excluded):
        found.omitted[Omission.EXCLUDED].append(location)
    elif shards.is_shard(own):
        found.omitted[Omission.SHARD].append(location)
    elif head is None or is_picture(own, head):
        found.pictures.append((location, name))
    else:
        found.omitted[Omission.NOT_A_PICTURE].append(location)


def head_on_disk(path: str) -> bytes | None:
    """Gives the first bytes, where the name alone does not decide, or None for a broken link."""
    if suffix_of(path) in PICTURE_EXTENSIONS:
        return b""
    if not os.path.isfile(path):
        return b"" if os.path.exists(path) else None
    with suppress(OSError), open(path, "rb") as file:
        return file.read(HEAD_BYTES)
    return b""


def _head_at_url(url: str) -> bytes | None:
    with suppress(OSError):
        return locations.store_for(url).read(url, HEAD_BYTES)[0]
    return None
