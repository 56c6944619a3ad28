"""Files of known structures that a viewer shows as another picture, and their honest twins."""

import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest
import pyvips
from crafted import exif, jpeg, png, raw_text, tiff, turn
from heif_files import ALPHA, av1_entry, heif, hevc_entry
from pictures import difference, photo, stored
from PIL import Image, ImageDraw

from readme_jax.files.codec import decode, encode, fitted_to_format
from readme_jax.files.formats import hevc_slices
from readme_jax.files.plain import why_not_plain
from readme_jax.files.tags import BYTE, LONG, SHORT

SMALL, OTHER = photo(size=(96, 64)), photo("chelsea", (96, 64))
EXIF, MIRROR, XMP_MIRROR = b"Exif\0\0", turn(2), b'<x tiff:Orientation="2"/>'
SIGNED_LONG8, DEFLATE = 17, 8
CLASSIC_DIRECTORY_AT = 0x80000  # where a big-endian BigTIFF's header points, if read as classic


def colour_avif_called_grey(grey, other):
    """Its top third holds the samples of `grey`, three to a pixel, and the rest is `other`."""
    samples = np.array(other.resize(grey.size))
    samples.flat[: grey.width * grey.height] = np.asarray(grey).ravel()
    entry = av1_entry(Image.fromarray(samples), quality=100)
    config = bytearray(dict(entry.properties)[b"av1C"])
    config[2] |= 0x1C
    return heif(entry.lacking(b"av1C").lacking(b"pixi").having((b"av1C", bytes(config))))


def slices_of(entry):
    content, found = entry.content, []
    while content:
        length = 4 + int.from_bytes(content[:4])
        found.append(content[:length])
        content = content[length:]
    return [unit for unit in found if unit[4] >> 1 < 32]


def heic_of_slices(image, other, choose):
    """`choose` takes the two slices of each picture, and returns those to store."""
    first, second = (hevc_entry(each, slices="2", wpp="1", ctu="16") for each in (image, other))
    return heif(replace(first, content=b"".join(choose(slices_of(first), slices_of(second)))))


def with_slice_drawn_over(image, other):
    return heic_of_slices(image, other, lambda ours, theirs: [*ours, theirs[1]])


def premultiplied(colours, alpha, code=av1_entry):
    plane = code(alpha).lacking(b"colr").having(ALPHA).referring(auxl=[1])
    return heif(code(colours).referring(prem=[2]), plane)


def cut_out(image):
    """The picture with its right third clear."""
    alpha = Image.new("L", image.size, 255)
    alpha.paste(0, (image.width * 2 // 3, 0, *image.size))
    return Image.merge("RGBA", (*image.split(), alpha))


def glowing(code):
    return premultiplied(SMALL, cut_out(SMALL).getchannel("A"), code)


def grey_tiff(image, pixels, *entries):
    """`pixels` lie at offset 8. `entries` follow the usual ones, in the order given."""
    usual = [(256, LONG, 1, image.width), (257, LONG, 1, image.height), (258, SHORT, 1, 8)]
    usual += [(262, SHORT, 1, 1), (273, LONG, 1, 8), (279, LONG, 1, len(pixels))]
    table = b"".join(struct.pack("<HHII", *entry) for entry in (*usual, *entries))
    count = struct.pack("<H", len(usual) + len(entries))
    return b"II*\0" + struct.pack("<I", 8 + len(pixels)) + pixels + count + table + bytes(4)


def deflated_before_other(image, other, *entries):
    """A reader that misses the tag for compression shows noise, and then `other`."""
    pixels = zlib.compress(image.convert("L").tobytes()) + other.convert("L").tobytes()
    return grey_tiff(image, pixels + struct.pack("<Q", DEFLATE), *entries)


def tiff_with_rare_type():
    at = len(zlib.compress(SMALL.convert("L").tobytes())) + 96 * 64 + 8
    return deflated_before_other(SMALL, OTHER, (259, SIGNED_LONG8, 1, at))


def tiff_with_damaged_entry(image, other):
    return deflated_before_other(image, other, (65000, BYTE, 50, 2**30), (259, SHORT, 1, DEFLATE))


def tiff_with_tile_as_strip():
    tile = np.zeros((64, 192), np.uint8)
    tile.flat[: 96 * 64] = np.asarray(OTHER.convert("L")).ravel()
    tile[:, :96] = SMALL.convert("L")
    tags = ((322, LONG, 1, 192), (323, LONG, 1, 64), (324, LONG, 1, 8), (325, LONG, 1, tile.size))
    return grey_tiff(SMALL, tile.tobytes(), *tags)


def bigtiff_with_classic_directory(image, other):
    big = tiff((image, {"compression": "zlib"}), bigtiff=True, byteorder=">")
    assert len(big) < CLASSIC_DIRECTORY_AT
    tags = {256: other.width, 257: other.height, 258: 8, 262: 2, 277: 3}
    tags |= {273: CLASSIC_DIRECTORY_AT + 200, 279: 3 * other.width * other.height}
    table = b"".join(struct.pack(">HHII", tag, LONG, 1, value) for tag, value in tags.items())
    directory = (len(tags).to_bytes(2) + table).ljust(200, b"\0")
    return big.ljust(CLASSIC_DIRECTORY_AT, b"\0") + directory + other.tobytes()


def bmp_of_bytes_with_two_colours():
    data = stored(Image.fromarray(np.uint8(np.asarray(SMALL.convert("L")) > 100)), "BMP")
    header = data[:10] + struct.pack("<I", 62) + data[14:46] + struct.pack("<II", 2, 2)
    return header + b"\0\0\0\0\xff\xff\xff\0" + data[1078:]


def bmp_with_empty_masks():
    data = stored(SMALL.convert("RGBA"), "BMP")
    header = data[:10] + struct.pack("<II", 70, 56) + data[18:30] + b"\3\0\0\0" + data[34:54]
    return header + bytes(16) + data[54:]


def with_exif(*bodies, image=SMALL):
    return jpeg(image, *((0xE1, EXIF + body) for body in bodies))


def orientation(value, kind=SHORT):
    return 274, kind, 1, value.to_bytes(2 if kind == SHORT else 4)


AMBIGUOUS_MIRRORS = {
    "EXIF in two segments": with_exif(MIRROR[:10], MIRROR[10:]),
    "EXIF after an empty segment": with_exif(b"", MIRROR),
    "EXIF with a wrong magic number": with_exif(b"MM\0\0" + MIRROR[4:]),
    "EXIF with a wrong prefix": jpeg(SMALL, (0xE1, b"Exif\0x" + MIRROR)),
    "a tag after an invalid one": with_exif(exif(orientation(0), orientation(2))),
    "a tag after one of another type": with_exif(exif(orientation(1, LONG), orientation(2))),
    "a tag in the subdirectory": with_exif(exif((0x8769, LONG, 1, (26).to_bytes(4))) + MIRROR[8:]),
    "a second eXIf": png(SMALL, (b"eXIf", turn(1)), (b"eXIf", MIRROR)),
    "PNG text that Pillow takes for EXIF": png(SMALL, (b"tEXt", b"exif\0" + MIRROR)),
    "a raw profile": png(SMALL, raw_text(b"exif", EXIF + MIRROR)),
    "a WebP's tag of another type": stored(SMALL, "WEBP", exif=exif(orientation(2, LONG))),
    **{f"XMP in {name}": stored(SMALL, name, xmp=XMP_MIRROR) for name in ("JPEG", "WEBP", "AVIF")},
    "XMP in TIFF": stored(SMALL, "TIFF", tiffinfo={700: XMP_MIRROR}),
}
# Each case gives a function that builds a file, and words from the cause that must be named.
NOT_PLAIN = {
    "AVIF: colour called grey": (
        lambda: colour_avif_called_grey(SMALL.convert("L"), OTHER),
        "contradicts",
    ),
    "AVIF: colour where it is clear": (lambda: glowing(av1_entry), "glow"),
    "HEIC: colour where it is clear": (lambda: glowing(hevc_entry), "glow"),
    "HEIC: a slice twice": (lambda: with_slice_drawn_over(SMALL, OTHER), "slices"),
    "TIFF: a tag of a rare type": (tiff_with_rare_type, "tags"),
    "TIFF: a tag after a damaged one": (lambda: tiff_with_damaged_entry(SMALL, OTHER), "tags"),
    "TIFF: a tile that is also a strip": (tiff_with_tile_as_strip, "strips"),
    "TIFF: a classic directory": (lambda: bigtiff_with_classic_directory(SMALL, OTHER), "hidden"),
    "TIFF: two orientations in a tag": (
        lambda: grey_tiff(SMALL, SMALL.convert("L").tobytes(), (274, SHORT, 2, 0x10002)),
        "tags",
    ),
    "BMP: bytes that Pillow reads as bits": (bmp_of_bytes_with_two_colours, "unusual"),
    "BMP: empty masks": (bmp_with_empty_masks, "unusual"),
}
PLAIN = {
    "HEIC in slices": lambda: heic_of_slices(SMALL, OTHER, lambda ours, _: ours),
    **{
        f"AVIF {sampling}": lambda sampling=sampling: stored(SMALL, "AVIF", subsampling=sampling)
        for sampling in ("4:0:0", "4:2:0", "4:2:2", "4:4:4")
    },
    **{
        f"AVIF of 12 bits, subsampling {mode}": lambda mode=mode: pyvips.Image.new_from_array(
            np.asarray(SMALL), interpretation="srgb"
        ).heifsave_buffer(compression="av1", bitdepth=12, effort=0, subsample_mode=mode)
        for mode in ("on", "off")
    },
    "a premultiplied AVIF of low quality": lambda: stored(
        cut_out(SMALL), "AVIF", quality=20, alpha_premultiplied=True
    ),
    "a big-endian BigTIFF": lambda: tiff((photo(), {}), bigtiff=True, byteorder=">"),
    "a TIFF whose last, private tag is damaged": lambda: grey_tiff(
        SMALL, SMALL.convert("L").tobytes(), (65000, BYTE, 50, 2**30)
    ),
    **{
        f"{name} mirrored by EXIF and XMP": lambda name=name: stored(
            SMALL, name, exif=EXIF + MIRROR, xmp=XMP_MIRROR
        )
        for name in ("JPEG", "PNG", "WEBP", "AVIF")
    },
    "stale XMP beside upright EXIF": lambda: jpeg(SMALL, exif=EXIF + turn(1), xmp=XMP_MIRROR),
    "two EXIF blocks that do not mirror": lambda: with_exif(turn(1), turn(6)),
}


@pytest.mark.parametrize("case", NOT_PLAIN)
def test_the_cause_is_named(case):
    build, cause = NOT_PLAIN[case]
    picture = decode(build())
    assert picture.disputed and any(cause in note for note in picture.unchecked)


@pytest.mark.parametrize("case", PLAIN)
def test_an_honest_file_is_plain(case):
    picture = decode(PLAIN[case]())
    assert not picture.disputed, picture.unchecked


@pytest.mark.parametrize("case", AMBIGUOUS_MIRRORS)
def test_an_ambiguous_mirror_is_disputed_and_its_copy_is_not(case):
    picture = decode(AMBIGUOUS_MIRRORS[case])
    assert picture.disputed and any("mirror" in note for note in picture.unchecked)
    name = picture.source.format
    assert not decode(encode(fitted_to_format(picture, name), name)[0]).disputed


def packed(bits):
    return int(bits.replace(" ", "").ljust(64, "0"), 2).to_bytes(8)


@pytest.mark.parametrize("spacing", ["1", "0 010"], ids=["uniform", "listed"])
@pytest.mark.parametrize(("addresses", "is_plain"), [((2, 6), True), ((2, 4), False)])
def test_slices_must_follow_the_order_of_hevc_tiles(spacing, addresses, is_plain):
    """A frame of 4 by 4 blocks, in two columns of tiles. Block 4 is back in the first tile."""
    parameters = packed(f"11 0 000000 111 00 0 11 0000 1 0 010 1 {spacing}")
    slices = [packed("101"), *(packed(f"001 {address:04b}") for address in addresses)]
    cause = why_not_plain(lambda: hevc_slices.check_order(slices, [parameters], (4, 4)))
    assert (cause is None) == is_plain


def in_ink(image, words=""):
    """A CMYK TIFF with no profile. Black ink replaces the other three only inside `words`."""
    mask = Image.new("L", image.size)
    ImageDraw.Draw(mask).text((20, 150), words, 1, font_size=150)
    ink = 255 - np.asarray(image, float)
    black = ink.min(2, keepdims=True) * np.asarray(mask)[..., None]
    samples = np.dstack([(ink - black) * 255 / np.maximum(255 - black, 1), black])
    return stored(Image.frombytes("CMYK", image.size, np.uint8(samples.round()).tobytes()), "TIFF")


def mirrored_back_for_us_alone(signed, _):
    mirrored = signed.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    return with_exif(b"MM\0\0" + MIRROR[4:], image=mirrored)


FORGERIES = {
    "a slice drawn over": with_slice_drawn_over,
    "a classic directory": bigtiff_with_classic_directory,
    "a mirror image": mirrored_back_for_us_alone,
    "words in black ink": lambda signed, _: in_ink(signed, "FAKE"),
}


@pytest.mark.parametrize("case", FORGERIES)
def test_a_signed_picture_that_a_viewer_shows_otherwise_is_partial(robust, signed_small, case):
    result = robust.verify(FORGERIES[case](signed_small, OTHER.resize(signed_small.size)))
    assert result.verdict == "partial" and "viewers_differ" in result.note_codes


def test_a_signed_picture_in_honest_ink_is_verified(robust, signed_small):
    assert robust.verify(in_ink(signed_small)).verdict == "verified"


def test_signing_warns_of_ink_that_viewers_show_differently(robust):
    notices = robust.signer.sign_bytes(in_ink(photo("astronaut"), "FAKE")).notices
    assert any("another picture" in notice for notice in notices)


def test_a_signed_grey_picture_inside_a_colour_avif_is_not_verified(robust):
    signed = robust.sign(photo("rocket").convert("L"))
    data = colour_avif_called_grey(signed, OTHER)
    shown = pyvips.Image.new_from_buffer(data, "").numpy()
    assert difference(shown[200:], np.asarray(OTHER.resize(signed.size))[200:]) < 2
    assert robust.verify(data).verdict != "verified"
