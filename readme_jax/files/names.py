"""Telling formats apart, by content for input and by extension for output."""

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
# These include pictures that cannot be written, where silence would hide that they went unsigned.
PICTURE_EXTENSIONS = {*BY_EXTENSION, ".bmp", ".gif", ".jxl"}
# Camera raw files start as a TIFF does, and sit beside the JPEGs that were made from them.
RAW_EXTENSIONS = {".3fr", ".arw", ".cr2", ".dng", ".erf", ".iiq", ".nef", ".nrw", ".pef", ".srw"}
READ_ONLY = ("GIF", "BMP")
SUPPORTED = "JPEG, PNG, WebP, TIFF, AVIF or HEIC"
MAGIC = {
    "JPEG": (b"\xff\xd8\xff",),
    "PNG": (b"\x89PNG\r\n\x1a\n",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "GIF": (b"GIF87a", b"GIF89a"),
}
BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)  # "BM" alone starts too much text
UNSUPPORTED = {
    "a PDF": (b"%PDF",),
    "a Photoshop document": (b"8BPS",),
    "a JPEG XL": (b"\xff\x0a", b"\0\0\0\x0cJXL "),
}


def sniff(head: bytes) -> str | None:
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
    """Whether a batch takes this file for a picture, by its extension or its first bytes."""
    suffix = suffix_of(name)
    return suffix in PICTURE_EXTENSIONS or (suffix not in RAW_EXTENSIONS and bool(sniff(head)))


def format_of(head: bytes) -> str:
    if name := sniff(head):
        return name
    if not head:
        raise Refusal("is empty")
    for description, starts in UNSUPPORTED.items():
        if head.startswith(starts):
            raise Refusal(f"is {description}; convert it to {SUPPORTED}")
    raise Refusal(f"is not a picture in {', '.join(READ_ONLY)}, {SUPPORTED} format")


def format_named(name: str) -> str:
    """From an extension or a format's name, in any case, with or without the dot."""
    if found := BY_EXTENSION.get("." + name.lower().lstrip(".")):
        return found
    if (upper := name.upper().lstrip(".")) in READ_ONLY:
        raise ReadmeError(f"{upper} is read but not written; for the output use {SUPPORTED}")
    raise ReadmeError(f"{name or 'a name with no extension'} names no format; use {SUPPORTED}")
