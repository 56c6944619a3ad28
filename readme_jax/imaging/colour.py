"""Colour management: from a picture's own colours to sRGB, as a viewer would show them."""

import io
import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from PIL import ImageCms

from readme_jax.errors import Refusal
from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Mode, eight_bit, pillow_image

TO_YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)
D65 = (0.3127, 0.3290)
# The (x, y) chromaticities of white, red, green and blue. The keys are the codes for colour
# primaries in ITU-T H.273, which PNG, AVIF and HEIC use.
PRIMARIES = {
    1: (*D65, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06),
    9: (*D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, 0.680, 0.320, 0.265, 0.690, 0.150, 0.060),
    12: (*D65, 0.680, 0.320, 0.265, 0.690, 0.150, 0.060),
}
ILLUMINANT_C = (0.310, 0.316)
# The primaries of older television, of film and of XYZ, which video tools still write.
RARE_PRIMARIES = {
    4: (*ILLUMINANT_C, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    6: (*D65, 0.630, 0.340, 0.310, 0.595, 0.155, 0.070),
    7: (*D65, 0.630, 0.340, 0.310, 0.595, 0.155, 0.070),
    8: (*ILLUMINANT_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),
    10: (1 / 3, 1 / 3, 1.0, 0.0, 0.0, 1.0, 0.0, 0.0),
    22: (*D65, 0.630, 0.340, 0.295, 0.605, 0.155, 0.077),
}
CODED_PRIMARIES = PRIMARIES | RARE_PRIMARIES
GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0}
SRGB_CODE = 13
VIDEO_CURVES = (1, 6, 11, 14, 15)  # viewers show these as sRGB, or as a gamma of 1.96 to 2.4
ODD_CURVES = (7, 9, 10, 12, 17)  # logarithmic, cinema and obsolete tone curves, which are refused
HDR_CURVES = {16: "PQ", 18: "HLG"}
SRGB_CURVE = (2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
D50 = np.array([0.9642, 1.0, 0.8249])
BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)
PROBE = np.stack(np.meshgrid(*[np.arange(0, 256, 15, dtype=np.uint8)] * 3), -1).reshape(1, -1, 3)
RAMPS = (np.r_[np.eye(3), [[1, 1, 1]]][:, None] * np.arange(256)[:, None]).reshape(1, -1, 3)
# Two descriptions of a colour space count as the same if the colours that they give differ by at
# most this many levels on average.
SAME_COLOURS = 4
# The number of pixels that are converted at a time, so that they stay in the CPU's cache.
STRIP_PIXELS = 1 << 17
TABLES = (b"D2B0", b"A2B0", b"A2B1", b"A2B2", b"D2B1", b"D2B2")  # ICC lookup tables' tags
MOST_TAGS = 100  # the most tags that Little CMS accepts in an ICC profile


@lru_cache(maxsize=16)
def transform(mode: Mode, profile: bytes | None) -> ImageCms.ImageCmsTransform | None:
    """Returns the conversion to sRGB, or None if the pixels can be shown as they are.

    The result is None if there is no profile, or if the profile is sRGB or ignored by viewers.
    """
    srgb = ImageCms.createProfile("sRGB")
    if mode == "LAB":
        return ImageCms.buildTransform(ImageCms.createProfile("LAB"), srgb, mode, "RGB")
    if not profile or not well_formed(profile):
        return None
    # Browsers apply an RGB profile to a grey picture by treating it as three equal channels.
    if mode == "L" and profile[16:20] == b"RGB ":
        mode = "RGB"
    try:
        own = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        built = ImageCms.buildTransform(own, srgb, mode, "RGB")
    except (ImageCms.PyCMSError, OSError, ValueError):
        return None
    if mode == "RGB" and not has_tables(profile):
        probe = np.hstack([PROBE, RAMPS.astype(np.uint8)])  # a colour cube, and all levels
        if np.abs(np.asarray(built.apply(pillow_image(probe, mode)), int) - probe).max() <= 1:
            return None
    return built


def to_srgb(pixels: Array, mode: Mode, profile: bytes | None) -> Array:
    """Converts pixels in their own mode and profile to `(H, W, 3)` sRGB bytes."""
    pixels, built = eight_bit(pixels), transform(mode, profile)
    if built is None and mode == "RGB":
        return pixels
    shown = np.empty((*pixels.shape[:2], 3), np.uint8)
    rows = max(1, STRIP_PIXELS // pixels.shape[1])
    for top in range(0, len(pixels), rows):
        image = pillow_image(pixels[top : top + rows], mode)
        if built is None or built.input_mode != mode:
            image = image.convert("RGB")
        shown[top : top + rows] = np.asarray(built.apply(image) if built else image)
    return shown


def well_formed(profile: bytes) -> bool:
    """Whether browsers accept the profile's header. They are stricter than Little CMS."""
    return (
        132 <= int.from_bytes(profile[:4]) <= len(profile)
        and profile[36:40] == b"acsp"
        and np.allclose(np.frombuffer(profile, ">i4", 3, 68) / 65536, D50, rtol=0, atol=0.01)
    )


def tags_of(profile: bytes) -> dict[bytes, int]:
    """Returns the byte offset of each of an ICC profile's tags, by name."""
    table = profile[132 : 132 + 12 * min(int.from_bytes(profile[128:132]), MOST_TAGS)]
    # The table is read backwards, so that if two tags share a name, the first one wins.
    starts = range(len(table) - 12, -1, -12)
    return {table[n : n + 4]: int.from_bytes(table[n + 4 : n + 8]) for n in starts}


def has_tables(profile: bytes) -> bool:
    """Whether the profile has lookup tables, and not just curves and a matrix."""
    return any(name[:3] in (b"A2B", b"D2B") for name in tags_of(profile))


def other_readings(mode: Mode, profile: bytes) -> Iterator[bytes]:
    """Yields edited profiles that make Little CMS convert as some other viewer would.

    A profile can describe its colours in several ways, and viewers differ in which one they use.
    """
    if len(profile) < 132:
        return
    # Browsers ignore a profile with a malformed header, but Little CMS does not check the header.
    # So the profile is also tried with its header repaired.
    if not well_formed(profile):
        header = len(profile).to_bytes(4) + profile[4:36] + b"acsp" + profile[40:68]
        profile = header + np.rint(D50 * 65536).astype(">i4").tobytes() + profile[80:]
        yield profile
    tags = tags_of(profile)
    if b"cicp" in tags and mode != "CMYK":
        primaries, curve = profile[tags[b"cicp"] + 8 :][:2].ljust(2)
        yield coded_profile(primaries, curve, mode) or b""
    tables = {tags[name]: name for name in reversed(TABLES) if name in tags}
    first = next((name for name in TABLES[:2] if name in tags), None)
    for name in tables.values():
        if name != first:
            yield _with_only_table(profile, name)
    if first and tags.keys() & {b"rTRC", b"kTRC"}:
        yield _with_only_table(profile, None)


def _with_only_table(profile: bytes, kept: bytes | None) -> bytes:
    """Returns the ICC profile, edited so that Little CMS uses only the lookup table tagged `kept`.

    That table gets the default table's tag, and the others get tags that Little CMS does not know.
    If `kept` is None, no table is used.
    """
    edited = bytearray(profile)
    for at in range(132, 132 + 12 * min(int.from_bytes(profile[128:132]), MOST_TAGS), 12):
        if (name := profile[at : at + 4]) in TABLES:
            edited[at : at + 4] = name[:3] + b"0" if name == kept else name.lower()
    return bytes(edited)


@lru_cache(maxsize=16)
def disputed(mode: Mode, profile: bytes) -> bool:
    """Whether viewers may disagree widely on the colours that this ICC profile gives.

    It raises `Refusal` for a profile that declares HDR.
    """
    if not well_formed(profile):
        return True
    tags = tags_of(profile)
    if mode == "LAB":
        return False
    spaces = {"L": (b"GRAY", b"RGB "), "RGB": (b"RGB ",), "CMYK": (b"CMYK",)}[mode]
    if profile[16:20] not in spaces:
        return True
    try:
        own = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        own_mode = "RGB" if profile[16:20] == b"RGB " else mode
        ImageCms.buildTransform(own, ImageCms.createProfile("sRGB"), own_mode, "RGB")
    except (ImageCms.PyCMSError, OSError, ValueError):
        return True
    if mode == "CMYK":
        return b"D2B0" in tags
    # Browsers take the colour space from a `cicp` tag, in preference to the rest of the profile.
    if b"cicp" in tags:
        primaries, curve = profile[tags[b"cicp"] + 8 :][:2].ljust(2)
        coded = to_srgb(PROBE, "RGB", coded_profile(primaries, curve, "RGB"))
        if np.abs(coded.astype(int) - to_srgb(PROBE, "RGB", profile)).mean() > SAME_COLOURS:
            return True
    return has_tables(profile)


def coded_profile(primaries: int, curve: int, mode: Mode) -> bytes | None:
    """Returns the profile for H.273's codes of primaries and tone curve, or None for sRGB."""
    if curve in HDR_CURVES:
        raise Refusal(f"is HDR ({HDR_CURVES[curve]}); export it in standard range first")
    if curve in ODD_CURVES:
        raise Refusal(
            f"has tone curve {curve} of H.273, on which viewers differ; export it in sRGB"
        )
    return matrix_profile(CODED_PRIMARIES.get(primaries, PRIMARIES[1]), GAMMAS.get(curve), mode)


def matrix_profile(
    chromaticities: Sequence[float], gamma: float | None, mode: Mode
) -> bytes | None:
    """Builds an ICC profile of curves and a matrix. Returns None if it would be sRGB's.

    Args:
        chromaticities: x and y of white, red, green and blue.
        gamma: the exponent of the tone curve, or None for sRGB's curve.
    """
    if gamma is None and (mode == "L" or np.allclose(chromaticities, PRIMARIES[1], atol=2e-3)):
        return None

    def numbers(values: Sequence[float] | Array) -> bytes:
        return b"".join(struct.pack(">i", round(value * 65536)) for value in values)

    def text(words: str) -> bytes:
        return struct.pack(">4s4xII4sII", b"mluc", 1, 12, b"enUS", 2 * len(words), 28) + (
            words.encode("utf-16-be")
        )

    curve = struct.pack(">4s4xH2x", b"para", 0 if gamma else 3)
    curve += numbers([gamma] if gamma else SRGB_CURVE)
    tags = {b"desc": text("As the source file declared"), b"cprt": text("CC0")}
    tags[b"wtpt"] = b"XYZ \0\0\0\0" + numbers(D50)
    if mode == "L":
        tags[b"kTRC"] = curve
    else:
        x, y = np.reshape(chromaticities, (4, 2)).T
        white, corners = np.split(np.stack([x, y, 1 - x - y]) / np.where(y, y, 1), [1], axis=1)
        adapt = np.linalg.solve(BRADFORD, (BRADFORD @ D50[:, None] / (BRADFORD @ white)) * BRADFORD)
        columns = (adapt @ corners * np.linalg.solve(corners, white).T).T
        for name, column in zip((b"r", b"g", b"b"), columns, strict=True):
            tags[name + b"XYZ"], tags[name + b"TRC"] = b"XYZ \0\0\0\0" + numbers(column), curve
    table, body, start = struct.pack(">I", len(tags)), b"", 132 + 12 * len(tags)
    for name, data in tags.items():
        table += struct.pack(">4sII", name, start + len(body), len(data))
        body += data + bytes(-len(data) % 4)
    space = b"GRAY" if mode == "L" else b"RGB "
    header = struct.pack(
        ">I4xI4s4s4s12x4s28x", start + len(body), 0x4300000, b"mntr", space, b"XYZ ", b"acsp"
    )
    return (header + numbers(D50)).ljust(128, b"\0") + table + body
