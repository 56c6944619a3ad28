"""Recognising pictures in formats that cannot be signed, so that none is passed over in silence."""

import re

from readme_jax.files.names import PICTURE_EXTENSIONS, RAW_EXTENSIONS, SUPPORTED, suffix_of

EXTENSIONS = {
    "Netpbm": (".pbm", ".pgm", ".ppm", ".pnm", ".pam", ".pfm"),
    "TGA": (".tga",),
    "JPEG 2000": (".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"),
    "JPEG XR": (".jxr", ".wdp"),
    "OpenEXR": (".exr",),
    "Photoshop": (".psd", ".psb"),
    "QOI": (".qoi",),
    "DDS": (".dds",),
    "PCX": (".pcx",),
    "SGI": (".sgi",),
    "ICO": (".ico",),
    "DICOM": (".dcm",),
    "SVG": (".svg", ".svgz"),
    "camera raw": (*RAW_EXTENSIONS, ".cr3", ".orf", ".raf", ".rw2"),
}
FORMAT_BY_EXTENSION = {suffix: name for name, each in EXTENSIONS.items() for suffix in each}
# Regular expressions for a file's first bytes, for the formats that those bytes give away.
SIGNATURES = {
    "Netpbm": rb"P[1-6]\s+(#.*|\d+\s+\d+\s)",
    "JPEG 2000": rb"\0\0\0\x0cjP  \r\n|\xff\x4f\xff\x51",
    "JPEG XL": rb"\0\0\0\x0cJXL \r\n",
    "OpenEXR": rb"\x76\x2f\x31\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
    "Photoshop": rb"8BPS\0[\x01\x02]",
    "QOI": rb"qoif\0\0",
}
COMPRESSION_EXTENSIONS = (".gz", ".bz2", ".xz", ".zst", ".lz4")


def other_format_problem(name: str, head: bytes) -> str | None:
    """Returns why a file is a picture that cannot be signed, or None if it is no such picture.

    Args:
        name: the file's name, or an empty string if it has none.
        head: its first bytes.
    """
    suffix = suffix_of(name)
    if suffix in COMPRESSION_EXTENSIONS:
        inner = suffix_of(name[: -len(suffix)])
        if inner in PICTURE_EXTENSIONS or inner in FORMAT_BY_EXTENSION:
            return f"is a picture inside a {suffix} file; decompress it, or --exclude it"
    by_content = (each for each, pattern in SIGNATURES.items() if re.match(pattern, head))
    if found := FORMAT_BY_EXTENSION.get(suffix) or next(by_content, None):
        return f"is a picture in {found} format; convert it to {SUPPORTED}, or --exclude it"
    return None
