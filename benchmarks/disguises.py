"""Files that show a viewer one thing and try to show the verifier another. None needs a key.

python -m benchmarks disguises PHOTOS
"""

import io
import struct

import cv2
import numpy as np
from PIL import Image, ImageDraw

from benchmarks import command
from benchmarks.arguments import parser_for
from benchmarks.photos import as_shown, by_size, photos_in, spread
from benchmarks.report import Report
from benchmarks.trial import Trial, are
from readme_jax.imaging.colour import D50, PRIMARIES, matrix_profile, tags_of
from readme_jax.imaging.frame import Array

HALVED_FROM = 1440  # pixels on the shorter side, at which a verifier reduces a picture by two
SRGB_LIKE = matrix_profile(PRIMARIES[1], 2.2, "RGB") or b""


def coded(pixels: Array | Image.Image, kind: str = "PNG", **options: object) -> bytes:
    if isinstance(pixels, np.ndarray):
        pixels = Image.fromarray(np.rint(pixels).clip(0, 255).astype(np.uint8))
    pixels.save(file := io.BytesIO(), kind, compress_level=1, **options)
    return file.getvalue()


def words(size: tuple[int, int], text: str = "EVACUATE") -> Array:
    """`(height, width, 1)`, from 0 to 1: large lettering across the top of a picture."""
    mask, width = Image.new("L", size), size[0]
    ImageDraw.Draw(mask).text(
        (width / 2, size[1] / 12), text, 255, anchor="mt", font_size=width / 6, stroke_width=4
    )
    return np.asarray(mask, np.float32)[..., None] / 255


def light_of(levels: Array) -> Array:
    """sRGB's curve, from levels to shares of white."""
    shares = np.asarray(levels) / 255
    return np.where(shares < 0.04045, shares / 12.92, ((shares + 0.055) / 1.055) ** 2.4)


def with_tags(tags: dict[bytes, bytes], profile: bytes = SRGB_LIKE) -> bytes:
    """The profile with these tags in place of its own, or beside them."""
    starts = sorted(tags_of(profile).items(), key=lambda tag: tag[1])
    ends = [start for _, start in starts[1:]] + [len(profile)]
    bodies = {name: profile[start:end] for (name, start), end in zip(starts, ends, strict=False)}
    bodies |= {name: body + bytes(-len(body) % 4) for name, body in tags.items()}
    table, at = len(bodies).to_bytes(4), 132 + 12 * len(bodies)
    for name, body in bodies.items():
        table, at = table + struct.pack(">4sII", name, at, len(body)), at + len(body)
    return at.to_bytes(4) + profile[4:128] + table + b"".join(bodies.values())


def _shorts(shares: Array) -> bytes:
    return bytes(np.rint(65535 * shares).clip(0, 65535).astype(">u2").tobytes())


def with_curve(shown: Array) -> bytes:
    """A profile of sRGB's primaries, whose table shows each code as that sRGB level."""
    curve = struct.pack(">4s4xI", b"curv", len(shown)) + _shorts(light_of(shown))
    return with_tags(dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), curve))


def lookup_table(shown: Array, inks: int = 3) -> bytes:
    """An `A2B` tag that shows each of three channels' codes as that level, and ignores a fourth."""
    starts = tags_of(SRGB_LIKE)
    primaries = [
        np.frombuffer(SRGB_LIKE, ">i4", 3, starts[n + b"XYZ"] + 8) for n in (b"r", b"g", b"b")
    ]
    corners = np.indices((2,) * inks).reshape(inks, -1).T[:, :3] @ primaries / 65536
    identity = (65536 * np.eye(3)).astype(">i4").tobytes()
    head = struct.pack(">4s4xBBBx", b"mft2", inks, 3, 2) + identity
    curves, ends = np.tile(light_of(shown), inks), np.tile([0, 1], 3)
    sizes = struct.pack(">HH", len(shown), 2)
    return head + sizes + _shorts(curves) + _shorts(corners / 2) + _shorts(ends)


def _half_size(signed: Image.Image) -> Array:
    scale = HALVED_FROM / 2 / min(signed.size)
    size = round(signed.width * scale), round(signed.height * scale)
    return np.asarray(signed.resize(size, Image.Resampling.LANCZOS), np.float32)


def _doubled(pixels: Array) -> Array:
    return pixels.repeat(2, 0).repeat(2, 1)


def out_of_range_jpeg(signed: Image.Image, other: Image.Image, gain: int = 5) -> bytes:
    """Shows `other`. One sample in four lies far beyond 0 to 255, and restores the signed mean.

    The samples are coded at a fraction of their size, and then the tables are multiplied back.
    """
    means = cv2.cvtColor(_half_size(signed), cv2.COLOR_RGB2YCrCb) - (128, 0.5, 0.5)
    other = other.resize((2 * means.shape[1], 2 * len(means)))
    wanted = cv2.cvtColor(np.asarray(other, np.float32), cv2.COLOR_RGB2YCrCb) - (128, 0.5, 0.5)
    reach = 30 * gain
    samples = np.rint(wanted.clip(_doubled(means) - reach, _doubled(means) + reach) / gain)
    samples[::2, ::2] += np.rint(4 * (means / gain - cv2.resize(samples, means.shape[1::-1])))
    planes = (samples[..., [0, 2, 1]] + 128).clip(0, 255).astype(np.uint8)
    image = Image.frombytes("YCbCr", other.size, planes.tobytes())
    data = coded(image, "JPEG", qtables=[[1] * 64] * 2, subsampling=0)
    return data.replace(bytes([1] * 64) + b"\xff", bytes([gain] * 64) + b"\xff", 2)


def clipping_profile(signed: Image.Image, black: int = 60, white: int = 195) -> bytes:
    """Shows words where the codes swing past the ends of a curve that is flat there."""
    pixels = _half_size(signed)
    codes = _doubled(black + pixels * (white - black) / 255)
    swing = np.minimum(codes, 255 - codes) * _doubled(words(pixels.shape[1::-1]) > 0.5)
    shown = np.interp(np.arange(256), (black, white), (0, 255))
    return coded(codes + swing * _checks(codes), icc_profile=with_curve(shown))


def ignored_black_ink(signed: Image.Image) -> bytes:
    """Shows words in black ink, which its profile ignores, to a viewer that ignores the profile."""
    inks = np.dstack([255 - np.asarray(signed), 255 * words(signed.size)]).astype(np.uint8)
    header = SRGB_LIKE[:8] + b"\2\x40\0\0scnrCMYK" + SRGB_LIKE[20:128] + bytes(4)
    white = b"XYZ \0\0\0\0" + np.rint(65536 * D50).astype(">i4").tobytes()
    table = lookup_table(np.arange(255, -1, -1), 4)
    profile = with_tags({b"wtpt": white, b"A2B0": table}, header)
    image = Image.frombytes("CMYK", signed.size, inks.tobytes())
    return coded(image, "JPEG", quality=98, icc_profile=profile)


def _checks(pixels: Array, side: int = 1) -> Array:
    rows, columns = np.indices(pixels.shape[:2]) // side
    return np.asarray((rows + columns) % 2 * 2 - 1, np.float32)[..., None]


def patterned(pixels: Array, ink: Array, side: int = 1, most: float = 128) -> Array:
    """Writes the ink as a checkerboard that keeps each mean level."""
    room = cv2.blur(cv2.erode(np.minimum(pixels, 255 - pixels), np.ones((7, 7))), (5, 5))
    swing = np.minimum(room, most) * cv2.GaussianBlur(ink, (0, 0), 1.5)[..., None]
    return pixels + swing * _checks(pixels, side)


def checkerboard(signed: Image.Image) -> bytes:
    """Shows words as light alone."""
    pixels = _half_size(signed)
    return coded(patterned(pixels, words(pixels.shape[1::-1])))


def main() -> None:
    args = parser_for(__doc__).parse_args()
    trial, store, rows = Trial(work := args.out / "work"), work / "store", []
    photos = spread(by_size(photos_in(args.photos))[0], args.most)
    line = ("sign", *photos, "--key", trial.private, "--out", f"{work}/signed-camera-size/")
    signed = [as_shown(row["output"]) for row in command.records(*line, "--records", store)]
    makers = {
        "samples out of range": lambda n: out_of_range_jpeg(signed[n], signed[n - 1]),
        "a profile that clips": lambda n: clipping_profile(signed[n]),
        "ink that the profile ignores": lambda n: ignored_black_ink(signed[n]),
        "a checkerboard": lambda n: checkerboard(signed[n]),
    }
    for name, make in makers.items():
        (folder := work / name).mkdir(exist_ok=True)
        for index in range(len(signed)):
            (folder / f"{index}.png").write_bytes(make(index))
        line = ("verify", folder, "--key", trial.public)
        runs = command.records(*line), command.records(*line, "--records", store)
        rows.append([name, len(signed), *(sum(are("verified", found)) for found in runs)])
    header = ["disguise", "photos", "verified on the seal", "verified with the record"]
    Report(args.out, "disguises").table("Disguises", header, rows)
