"""Identifies a format: an input's by its content, and an output's by its extension."""

import os

from readme_jax.errors import ReadmeError, Refusal

EXTENSIONS = {
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    "PNG": (".png",),
    "WebP": (".webp",),
    "TIFF": (".tif", ".tiff"),
    "AVIF": (".avif",),
    "HEIC": (".heic", ".heif", ".hif"),
}
BY_EXTENSION = {suffix: name for name, suffixes in EXTENSIONS.items() for suffix in suffixes}
# These include formats that we cannot write, so that a batch reports such a picture as an error and
# does not silently leave it unsigned.
PICTURE_EXTENSIONS = {*BY_EXTENSION, ".bmp", ".gif", ".jxl"}
# Camera raw files start like a TIFF, but a batch skips them: they usually lie beside the JPEGs that
# were made from them.
RAW_EXTENSIONS = {".3fr", ".arw", ".cr2", ".dng", ".erf", ".iiq", ".nef", ".nrw", ".pef", ".srw"}
READ_ONLY = ("GIF", "BMP")
SUPPORTED = "JPEG, PNG, WebP, TIFF, AVIF or HEIC"
MAGIC = {
    "JPEG": (b"\xff\xd8\xff",),
    "PNG": (b"\x89PNG\r\n\x1a\n",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "GIF": (b"GIF87a", b"GIF89a"),
}
# A BMP is recognised by its header's size as well, since plain text can start with "BM" too.
BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)
UNSUPPORTED = {
    "a PDF": (b"%PDF",),
    "a Photoshop document": (b"8BPS",),
    "a JPEG XL": (b"\xff\x0a", b"\0\0\0\x0cJXL "),
}


def sniff(head: bytes) -> str | None:
    """Returns the name of the format that a file's first bytes indicate, or None."""
    if head[:4] == b"RIFF" and head[8:12] == b"WEBP":
        return "WebP"
    if head[:2] == b"BM" and int.from_bytes(head[14:18], "little") in BMP_HEADER_SIZES:
        return "BMP"
    if head[4:8] == b"ftyp":
        brands = head[8 : min(64, int.from_bytes(head[:4]))]
        if b"avif" in brands or b"avis" in brands:
            return "AVIF"
        if any(brand in brands for brand in (b"heic", b"heix", b"hevc", b"mif1", b"msf1")):
            return "HEIC"
    return next((name for name, starts in MAGIC.items() if head.startswith(starts)), None)


def suffix_of(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def is_picture(name: str, head: bytes) -> bool:
    """Returns whether a batch should treat a file as a picture, by its extension or first bytes."""
    suffix = suffix_of(name)
    return suffix in PICTURE_EXTENSIONS or (suffix not in RAW_EXTENSIONS and bool(sniff(head)))


def format_of(head: bytes) -> str:
    """Returns the format that a file's first bytes indicate, and refuses an unsupported file."""
    if name := sniff(head):
        return name
    if not head:
        raise Refusal("is empty")
    for description, starts in UNSUPPORTED.items():
        if head.startswith(starts):
            raise Refusal(f"is {description}; convert it to {SUPPORTED}")
    raise Refusal(f"is not a picture in {', '.join(READ_ONLY)}, {SUPPORTED} format")


def format_named(name: str) -> str:
    """Returns the output format for an extension or a name, in any case, with or without a dot."""
    if found := BY_EXTENSION.get("." + name.lower().lstrip(".")):
        return found
    if (upper := name.upper().lstrip(".")) in READ_ONLY:
        raise ReadmeError(f"{upper} is read but not written; for the output use {SUPPORTED}")
    raise ReadmeError(f"{name or 'a name with no extension'} names no format; use {SUPPORTED}")
