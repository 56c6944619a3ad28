"""An AVIF or HEIC is `verified` only if it has a structure that every viewer shows alike."""

import io
import shutil
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pillow_heif
import pytest
import pyvips
from crafted import box, exif, turn
from heif_files import (
    ALPHA,
    Entry,
    av1_entry,
    crop,
    gain_map_metadata,
    grid,
    group,
    heif,
    hevc_entry,
    nclx,
    size,
)
from pictures import DISPLAY_P3, difference, photo, stored
from PIL import Image

import readme_jax
from readme_jax.files.codec import decode
from readme_jax.files.formats.heif import survey
from readme_jax.imaging.picture import turned

SIDE = 64
SMALL, OTHER = photo(size=(SIDE, SIDE)), photo("chelsea", (SIDE, SIDE))
CODERS = {"AVIF": av1_entry, "HEIC": hevc_entry}
QUARTER_TURN, MIRROR = (b"irot", b"\1"), (b"imir", b"\1")
DEPTH = (b"auxC", bytes(4) + b"urn:mpeg:hevc:2015:auxid:2\0")
MATTE = (b"auxC", bytes(4) + b"urn:com:apple:photo:2018:aux:portraiteffectsmatte\0")


class Parts:
    """The items from which the cases are built, in one codec."""

    def __init__(self, code, picture, other):
        self.code, self.image, (self.width, self.height) = code, picture, picture.size
        self.picture, self.other = code(picture), code(other)
        self.hidden = replace(self.other, hidden=True)
        self.grey = code(other.convert("L")).lacking(b"colr")
        self.alpha = code(Image.new("L", picture.size, 255)).lacking(b"colr").having(ALPHA)
        self.alpha = self.alpha.referring(auxl=[1])

    def with_content(self, content):
        return heif(replace(self.picture, content=content))

    def with_colour(self, *colours):
        return heif(self.picture.lacking(b"colr").having(*colours))

    def tiled(self, first, second, width=2 * SIDE, order=(2, 3)):
        return heif(grid(1, 2, width, SIDE, order), first, second)

    def with_gain_map(self, stored_headroom, other_headroom, *more):
        metadata = b"\0" + gain_map_metadata(stored_headroom, other_headroom)
        mapped = Entry(b"tmap", metadata, (size(self.width, self.height), nclx()))
        items = (self.picture, replace(self.grey, hidden=True), mapped.referring(dimg=[1, 2]))
        return heif(*items, *more, header=group(b"altr", 3, 1), brands=b"tmap")

    def inset(self):
        page = Image.new("RGB", (2 * self.width, 2 * self.height), "red")
        page.paste(self.image, self.image.size)
        return heif(self.code(page).having(crop(*self.image.size, self.width / 2, self.height / 2)))


@cache
def small_parts(name):
    return Parts(CODERS[name], SMALL, OTHER)


# Each case gives a file, and words from the cause that must be named.
ANOTHER_PICTURE = {
    "an alternative that calls itself a tile": (
        lambda p: heif(p.picture, p.other.referring(dimg=[2]), header=group(b"altr", 2, 1)),
        "composed",
    ),
    "alpha with two targets": (
        lambda p: heif(p.picture, p.grey.having(ALPHA).referring(auxl=[1, 2])),
        "transparency",
    ),
    "two frames": (lambda p: p.with_content(p.picture.content + p.other.content), "single still"),
    "a crop to an inset": (Parts.inset, "crop hides"),
    "a gain map for ordinary screens": (lambda p: p.with_gain_map(4, 0), "gain map"),
}
NOT_PLAIN = ANOTHER_PICTURE | {
    "a hidden alternative": (
        lambda p: heif(p.picture, p.hidden, header=group(b"altr", 2, 1)),
        "choice",
    ),
    "a gain map between equal screens": (lambda p: p.with_gain_map(0, 0), "gain map"),
    "two alpha planes": (lambda p: heif(p.picture, p.alpha, p.alpha), "transparency"),
    "alpha that is also a thumbnail": (
        lambda p: heif(p.picture, p.alpha.referring(auxl=[1], thmb=[1])),
        "transparency",
    ),
    "alpha that is not turned with the picture": (
        lambda p: heif(p.picture.having(QUARTER_TURN), p.alpha),
        "transparency",
    ),
    "alpha of another size": (
        lambda p: heif(p.picture, p.alpha.lacking(b"ispe").having(size(32, 32))),
        "transparency",
    ),
    "alpha of two frames": (
        lambda p: heif(p.picture, replace(p.alpha, content=p.alpha.content + p.grey.content)),
        "single still",
    ),
    "alpha under another name": (
        lambda p: heif(
            p.picture,
            p.grey.having((b"auxC", bytes(4) + b"urn:mpeg:avc:2015:auxid:1\0")).referring(auxl=[1]),
        ),
        "transparency",
    ),
    "an animation behind a box of zeros": (
        lambda p: heif(p.picture) + box(bytes(4)) + box(b"moov", bytes(8)),
        "after its last box",
    ),
    "the brand of an animation": (lambda p: heif(p.picture, brands=b"msf1"), "animation"),
    "an unknown box": (lambda p: heif(p.picture) + box(b"moof"), "unknown or repeated"),
    "two primary items": (
        lambda p: heif(p.picture, p.hidden, header=box(b"pitm", bytes(5), b"\2")),
        "unknown or repeated",
    ),
    "two items with one number": (
        lambda p: heif(p.picture, p.hidden).replace(b"infe\2\0\0\1\0\2", b"infe\2\0\0\0\0\1"),
        "malformed",
    ),
    "an unknown property": (lambda p: heif(p.picture.having((b"iscl", bytes(12)))), "unknown"),
    "a turn before a crop": (
        lambda p: heif(p.picture.having(QUARTER_TURN, crop(SIDE - 2, SIDE))),
        "out of order",
    ),
    "a mirror before a turn": (
        lambda p: heif(p.picture.having(MIRROR, QUARTER_TURN)),
        "out of order",
    ),
    "a mirror twice": (lambda p: heif(p.picture.having(MIRROR, MIRROR)), "twice"),
    "tiles that are all mirrored": (
        lambda p: p.tiled(p.picture.having(MIRROR), p.other.having(MIRROR)),
        "transforms of their own",
    ),
    "one mirrored tile": (lambda p: p.tiled(p.picture, p.other.having(MIRROR)), "uniform grid"),
    "tiles out of order": (lambda p: p.tiled(p.picture, p.other, order=(3, 2)), "uniform grid"),
    "a tile outside the grid": (lambda p: p.tiled(p.picture, p.other, SIDE), "uniform grid"),
    "a size that is not the stream's": (
        lambda p: heif(p.picture.lacking(b"ispe").having(size(SIDE, SIDE // 2))),
        "contradicts",
    ),
    "two sets of colour codes": (lambda p: p.with_colour(nclx(), nclx(curve=8)), "twice"),
    "another matrix than the stream's": (lambda p: p.with_colour(nclx(matrix=0)), "disagree"),
    "HDR beside a profile": (
        lambda p: p.with_colour(nclx(curve=16), (b"colr", b"prof" + DISPLAY_P3)),
        "disagree",
    ),
}
PLAIN = {
    "one picture": lambda p: heif(p.picture),
    "alpha": lambda p: heif(p.picture, p.alpha),
    "a grid": lambda p: p.tiled(p.picture, p.other, 2 * SIDE - 10),
    "every transform": lambda p: heif(p.picture.having(crop(62, 64, -1), QUARTER_TURN, MIRROR)),
    "padding and a vendor's data": lambda p: heif(p.picture) + box(b"sefd", b"data") + bytes(9),
    "a phone's gain map, matte, depth and thumbnail": lambda p: p.with_gain_map(
        0,
        2,
        p.grey.having(MATTE).referring(auxl=[1, 3]),
        p.grey.having(DEPTH).referring(auxl=[1, 3]),
        p.other.referring(thmb=[1]),
    ),
}


@pytest.mark.parametrize("name", CODERS)
@pytest.mark.parametrize("case", NOT_PLAIN)
def test_an_unknown_structure_is_named(case, name):
    build, cause = NOT_PLAIN[case]
    assert cause in (survey(build(small_parts(name))).not_plain or "")


@pytest.mark.parametrize("name", CODERS)
@pytest.mark.parametrize("case", PLAIN)
def test_a_known_structure_is_plain(case, name):
    assert not decode(PLAIN[case](small_parts(name))).disputed


@pytest.mark.parametrize("curve", [8, 16], ids=["linear", "PQ"])
def test_a_curve_that_only_the_stream_names_is_not_plain(curve):
    picture = av1_entry(SMALL, advanced={"transfer-characteristics": str(curve)})
    assert "disagree" in survey(heif(picture)).not_plain
    assert "only in its coded picture" in survey(heif(picture.lacking(b"colr"))).not_plain


def test_a_frame_in_the_decoders_configuration_is_not_plain():
    parts = small_parts("AVIF")
    config = dict(parts.picture.properties)[b"av1C"] + parts.other.content
    data = heif(parts.picture.lacking(b"av1C").having((b"av1C", config)))
    assert "single still" in survey(data).not_plain


def test_an_hevc_frame_inside_a_filler_unit_is_not_plain():
    parts = small_parts("HEIC")
    filler = b"\x4c\1\xff\x80\0\0\1" + parts.other.content[4:]
    data = parts.with_content(parts.picture.content + len(filler).to_bytes(4) + filler)
    assert "single still" in survey(data).not_plain


def test_an_hevc_stream_that_crops_or_turns_itself_is_not_plain():
    windowed = hevc_entry(SMALL, **{"display-window": "8,8,8,8"})
    assert "feature" in survey(heif(windowed)).not_plain
    parts, display_orientation = small_parts("HEIC"), b"\0\0\0\x08\x4e\1\x2f\3\x40\0\x18\x80"
    assert (
        "feature"
        in survey(parts.with_content(display_orientation + parts.picture.content)).not_plain
    )


def test_a_sony_cameras_wrong_range_is_corrected_and_noted():
    honest = small_parts("HEIC").picture
    narrow = honest.lacking(b"colr").having(nclx(full_range=False))
    picture = decode(heif(narrow, brands=b"SHIF"))
    assert np.array_equal(picture.pixels, decode(heif(honest)).pixels)
    assert not picture.disputed and "more contrast" in picture.unchecked[0]
    assert decode(heif(narrow)).disputed


def test_a_mirror_is_read_from_the_boxes_whatever_exif_says():
    as_a_long = Entry(b"Exif", bytes(4) + exif((274, 4, 1, b"\0\0\0\2"))).referring(cdsc=[1])
    data = heif(small_parts("AVIF").picture.having(MIRROR), as_a_long)
    assert difference(decode(data).pixels, np.asarray(SMALL)[:, ::-1]) < 4


@pytest.fixture(scope="module")
def recorded_parts(robust, tmp_path_factory):
    """A signed picture's items, and a verifier that requires its record."""
    store = tmp_path_factory.mktemp("store")
    signer = readme_jax.Signer(robust.key, records=store, threads=1)
    picture = Image.open(io.BytesIO(signer.sign_bytes(stored(photo(size=(480, 320)))).data))
    verifier = readme_jax.Verifier(robust.public, records=store, require="record", threads=1)
    return Parts(av1_entry, picture, photo("chelsea", picture.size)), verifier.verify


@pytest.mark.parametrize("case", ANOTHER_PICTURE)
def test_a_file_that_shows_another_picture_is_partial(recorded_parts, case):
    (parts, verify), (build, cause) = recorded_parts, ANOTHER_PICTURE[case]
    for given in (build(parts), Image.open(io.BytesIO(build(parts)))):
        result = verify(given)
        assert result.verdict == "partial" and "viewers_differ" in result.note_codes
        assert any(cause in note for note in result.notes)


def test_the_same_picture_in_a_plain_file_is_verified(recorded_parts):
    parts, verify = recorded_parts
    assert verify(heif(parts.picture)).verdict == "verified"


def test_signing_a_file_that_is_not_plain_warns_and_gives_a_plain_one(robust, recorded_parts):
    signed = robust.signer.sign_bytes(ANOTHER_PICTURE["two frames"][0](recorded_parts[0]))
    assert any("viewers may show different pictures" in notice for notice in signed.notices)
    assert robust.verify(signed.data).verdict == "verified"


def test_real_files_are_plain(shared):
    paths = [path for path in (shared / "formats").iterdir() if path.suffix in (".avif", ".heic")]
    assert [survey(path.read_bytes()).not_plain for path in paths] == [None] * 3


# Honest encoders. Each takes an array, and an EXIF orientation under which to store it.


def by_pillow(array, orientation=1, **options):
    tags = b"Exif\0\0" + turn(orientation)
    return stored(Image.fromarray(array), "AVIF", quality=95, speed=10, exif=tags, **options)


def by_libvips(array, orientation=1, **options):
    image = pyvips.Image.new_from_array(array, interpretation="srgb").copy()
    image.set_type(pyvips.GValue.gint_type, "orientation", orientation)
    return image.heifsave_buffer(compression="av1", Q=95, effort=0, **{"bitdepth": 8} | options)


def by_pillow_heif(array, orientation=1, deep=False, **options):
    mode = "RGBA"[: array.shape[2]] + ";16" * deep
    samples = array.astype(np.uint16) * 257 if deep else array
    options |= {"quality": 85, "enc_params": {"preset": "ultrafast"}}
    options["exif"] = b"Exif\0\0" + turn(orientation)
    pillow_heif.encode(mode, array.shape[1::-1], samples.tobytes(), file := io.BytesIO(), **options)
    return file.getvalue()


AVIFENC_ORIENTATIONS = {
    1: "",
    2: "--imir 1",
    3: "--irot 2",
    4: "--imir 0",
    5: "--irot 1 --imir 0",
    6: "--irot 3",
    7: "--irot 3 --imir 0",
    8: "--irot 1",
}


@pytest.fixture
def encoders(tmp_path):
    def by_avifenc(array, orientation=1, flags=""):
        if not shutil.which("avifenc"):
            pytest.skip("avifenc is not on PATH")
        Image.fromarray(array).save(tmp_path / "in.png", compress_level=1)
        flags = f"-s 10 --min 0 --max 6 {AVIFENC_ORIENTATIONS[orientation]} {flags}".split()
        command = ["avifenc", *flags, "in.png", "out.avif"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        return (tmp_path / "out.avif").read_bytes()

    names = ("Pillow", "libvips", "pillow-heif", "avifenc")
    return dict(zip(names, (by_pillow, by_libvips, by_pillow_heif, by_avifenc), strict=True))


def with_clear_corner(array):
    alpha = np.full(array.shape[:2], 255, np.uint8)
    alpha[:16, :24] = 0
    return np.dstack([array, alpha])


@pytest.mark.parametrize("encoder", ["Pillow", "libvips", "pillow-heif", "avifenc"])
def test_each_orientation_is_plain_and_upright(encoders, encoder):
    colours = np.asarray(photo(size=(75, 67)))
    # avifenc 0.11 leaves the alpha plane unturned, and libheif then shows it in the wrong place.
    array = colours if encoder == "avifenc" else with_clear_corner(colours)
    for orientation in range(1, 9):
        picture = decode(encoders[encoder](array, orientation))
        assert not picture.disputed, (orientation, picture.unchecked)
        assert difference(picture.stacked(), turned(array, orientation)) < 16, orientation


@pytest.fixture(scope="module")
def signed_odd(robust):
    """A signed picture with odd sides and a transparent corner."""
    array = np.array(photo(size=(483, 321)))
    return robust.sign(with_clear_corner(array))


@pytest.mark.parametrize(
    ("encoder", "options"),
    [
        ("Pillow", {"orientation": 6}),
        ("Pillow", {"tile_rows": 1, "tile_cols": 1, "range": "limited"}),
        ("Pillow", {"alpha_premultiplied": True, "subsampling": "4:2:2"}),
        ("libvips", {"orientation": 3}),
        ("libvips", {"bitdepth": 10}),
        ("pillow-heif", {"orientation": 5}),
        ("pillow-heif", {"deep": True, "chroma": 444}),
        ("pillow-heif", {"tile_size": 256}),
        ("avifenc", {"flags": "--depth 10 --yuv 420"}),
        ("avifenc", {"flags": "--lossless --max 0"}),
    ],
    ids=str,
)
def test_a_signed_picture_that_is_saved_again_verifies(
    robust, signed_odd, encoders, encoder, options
):
    undone = {6: 8, 8: 6}.get(orientation := options.get("orientation", 1), orientation)
    result = robust.verify(encoders[encoder](turned(signed_odd, undone), **options))
    assert result.verdict == "verified", result.notes


def test_a_signed_picture_in_a_grid_with_alpha_verifies(robust, encoders):
    signed = robust.sign(with_clear_corner(np.asarray(photo(size=(480, 320)))))
    assert robust.verify(encoders["avifenc"](signed, flags="--grid 3x2")).verdict == "verified"
