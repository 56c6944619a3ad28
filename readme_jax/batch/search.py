"""Searching a folder for pictures, and keeping count of all that is left out."""

import os
from dataclasses import dataclass, field

from readme_jax.files.names import BY_EXTENSION, sniff
from readme_jax.files.storage import HEAD_BYTES

# Camera raw files start as a TIFF does, and sit beside the JPEGs that were made from them.
RAW_EXTENSIONS = {".3fr", ".arw", ".cr2", ".dng", ".erf", ".iiq", ".nef", ".nrw", ".pef", ".srw"}
# Pictures that cannot be written, where silence would hide that they went unsigned.
OTHER_EXTENSIONS = {".bmp", ".gif", ".jxl"}
PICTURE_EXTENSIONS = {*BY_EXTENSION, *OTHER_EXTENSIONS}
OURS = ".readme-jax-"  # receipts and drafts


@dataclass
class Found:
    pictures: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)  # files that are no pictures
    hidden: list[str] = field(default_factory=list)  # pictures and folders
    failures: list[OSError] = field(default_factory=list)  # folders that cannot be listed


def identity(path: str | int) -> tuple[int, int] | None:
    """The same for every name of a file. It also takes a file descriptor."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def search(folder: str) -> Found:
    """In depth and in order of name."""
    found, seen = Found(), {identity(folder)}  # which ends a loop of links
    for parent, folders, names in os.walk(folder, onerror=found.failures.append, followlinks=True):
        listed, folders[:] = sorted(folders), []
        for name in listed:
            path = os.path.join(parent, name)
            if name.startswith("."):
                found.hidden.append(path)
            elif (own := identity(path)) not in seen:
                seen.add(own)
                folders.append(name)
        for name in sorted(names):
            path = os.path.join(parent, name)
            if not name.startswith("."):
                (found.pictures if _is_picture(path) else found.others).append(path)
            elif not name.startswith(OURS) and _starts_as_picture(path):
                found.hidden.append(path)
    return found


def _is_picture(path: str) -> bool:
    suffix = os.path.splitext(path)[1].lower()
    return suffix in PICTURE_EXTENSIONS or (
        suffix not in RAW_EXTENSIONS and _starts_as_picture(path)
    )


def _starts_as_picture(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return sniff(file.read(HEAD_BYTES)) is not None
    except OSError:
        return False
