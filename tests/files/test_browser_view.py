"""Our view of a file is what Chromium shows, or else a note says that viewers differ."""

import base64
import io
import struct
import zlib

import numpy as np
import pytest
from crafted import avif_coded, chrm, cicp, exif, gama, heif_with, iccp, jpeg, png, raw_text, turn
from pictures import REC_2020, difference, photo, stored
from PIL import Image
from test_plain_formats import with_iso_gain_map
from test_plain_heif import ANOTHER_PICTURE, small_parts
from test_plain_viewer import PROFILES, awkward_file

from benchmarks.copies import OFFLINE_BROWSER, browser
from readme_jax import ReadmeError
from readme_jax.files.codec import decode, encode, fitted_to_format
from readme_jax.files.images import to_picture
from readme_jax.imaging.colour import PRIMARIES, matrix_profile
from readme_jax.imaging.picture import Picture, Source
from readme_jax.imaging.view import view_of

SHOW = """async text => {
    const image = new Image();
    image.src = "data:image/png;base64," + text;  // the type is told by content
    await image.decode();
    const [width, height] = [image.naturalWidth, image.naturalHeight];
    const canvas = Object.assign(document.createElement("canvas"), {width, height});
    const context = canvas.getContext("2d");
    context.fillStyle = "white";
    context.fillRect(0, 0, width, height);
    context.drawImage(image, 0, 0);
    return canvas.toDataURL().split(",")[1];
}"""
SMALL = photo("astronaut", (96, 64))
GREY, PALETTE = SMALL.convert("L"), SMALL.convert("P")
LINEAR = matrix_profile(PRIMARIES[1], 1.0, "RGB")
PROFILE, EXIF = b"ICC_PROFILE\0", b"Exif\0\0"
CUT_OUT = SMALL.convert("RGBA")
CUT_OUT.paste((0, 0, 0, 0), (16, 16, 48, 48))


def edited(profile, at, value):
    return profile[:at] + value + profile[at + len(value) :]


def bmp_with_profile(image, profile):
    data = stored(image, "BMP")
    pixels, start = data[54:], 14 + 124
    header = struct.pack("<I", 124) + data[18:54] + bytes(16) + b"DEBM" + bytes(48)
    header += struct.pack("<4I", 4, 124 + len(pixels), len(profile), 0)
    size = start + len(pixels) + len(profile)
    return b"BM" + struct.pack("<I4xI", size, start) + header + pixels + profile


def deep_avif(profile):
    deep = np.asarray(SMALL, np.uint16) * 257
    return encode(Picture(deep, profile=profile, source=Source("AVIF", 10)), "AVIF")[0]


AGREED = {
    **{f"cICP primaries {n}": png(SMALL, cicp(n)) for n in (2, *range(4, 13), 22, 23)},
    **{f"cICP curve {n}": png(SMALL, cicp(9, n)) for n in (2, 4, 5, 8)},
    **{f"gAMA {n}": png(SMALL, gama(n)) for n in (1, 20000, 43500, 47000, 48000, 50994, 2**31)},
    **{
        f"nclx {p} {c}": avif_coded(SMALL, p, c)
        for p, c in ((2, 8), (5, 13), (6, 6), (7, 1), (10, 13), (12, 2), (22, 4))
    },
    "cICP of narrow range": png(SMALL, cicp(1, full_range=0), iccp(REC_2020)),
    "cICP before iCCP": png(SMALL, iccp(REC_2020), cicp(1)),
    "cICP after the palette": png(PALETTE, cicp(9)),
    "iCCP before sRGB": png(SMALL, (b"sRGB", b"\0"), iccp(REC_2020)),
    "sRGB before gAMA": png(SMALL, (b"sRGB", b"\0"), gama(100000)),
    "sRGB out of range": png(SMALL, (b"sRGB", b"\7"), gama(100000)),
    "gAMA twice": png(SMALL, gama(0), gama(100000), gama(20000)),
    "gAMA too long": png(SMALL, (b"gAMA", b"\0" + gama(100000)[1])),
    "cHRM alone": png(SMALL, chrm(PRIMARIES[9])),
    "cHRM and gAMA": png(SMALL, chrm(PRIMARIES[9]), gama(100000)),
    "cHRM of zeros": png(SMALL, chrm([0] * 8), gama(100000)),
    "iCCP corrupt": png(SMALL, (b"iCCP", b"name\0\0junk"), gama(100000)),
    "iCCP of no profile": png(SMALL, iccp(b"junk" * 50), gama(100000)),
    "iCCP cut short": png(SMALL, (b"iCCP", iccp(LINEAR)[1][:-4])),
    "iCCP with no name": png(SMALL, (b"iCCP", b"\0\0" + zlib.compress(LINEAR))),
    "late gAMA": png(SMALL, late=[gama(100000)]),
    "late iCCP": png(SMALL, late=[iccp(LINEAR)]),
    "late cICP": png(SMALL, late=[cicp(9)]),
    "late tRNS": png(GREY, late=[(b"tRNS", b"\0\0")]),
    "long tRNS": png(GREY, (b"tRNS", bytes(6))),
    "eXIf": png(SMALL, (b"eXIf", turn(6))),
    "late eXIf": png(SMALL, late=[(b"eXIf", turn(6))]),
    "eXIf with a prefix": png(SMALL, (b"eXIf", EXIF + turn(6))),
    "orientation in text": png(SMALL, raw_text(b"exif", EXIF + turn(2))),
    "orientation as a long": jpeg(SMALL, (0xE1, EXIF + exif((274, 4, 1, b"\0\0\0\6")))),
    "orientation twice": jpeg(
        SMALL, (0xE1, EXIF + exif((274, 3, 1, b"\0\6"), (274, 3, 1, b"\0\1")))
    ),
    "EXIF twice": jpeg(SMALL, (0xE1, EXIF + turn(1)), (0xE1, EXIF + turn(6))),
    "grey with an RGB profile": jpeg(GREY, icc_profile=LINEAR),
    "RGB with a grey profile": jpeg(SMALL, icc_profile=matrix_profile(PRIMARIES[1], 1.0, "L")),
    "profile misnumbered": jpeg(SMALL, (0xE2, PROFILE + b"\0\1" + LINEAR)),
    "profile too short": jpeg(SMALL, icc_profile=edited(LINEAR, 0, b"\0\1\0\0")),
    "profile with no white": jpeg(SMALL, icc_profile=edited(LINEAR, 68, bytes(12))),
    "WebP with a profile": stored(SMALL, "WEBP", icc_profile=LINEAR),
    "AVIF of narrow range": stored(SMALL, "AVIF", range="limited", speed=10),
    "grey AVIF of narrow range": stored(GREY, "AVIF", range="limited", speed=10),
    **{f"AVIF turned {n}": stored(SMALL, "AVIF", exif=EXIF + turn(n), speed=10) for n in (2, 5, 6)},
    "AVIF of ten bits": deep_avif(REC_2020),
    "GIF": stored(SMALL, "GIF"),
    "GIF with a hole": stored(CUT_OUT, "GIF"),
    **{f"BMP {mode}": stored(SMALL.convert(mode), "BMP") for mode in ("1", "L", "P", "RGB")},
    "BMP with an unused channel": stored(CUT_OUT, "BMP"),
    "BMP with a profile": bmp_with_profile(SMALL, LINEAR),
}
CROP = (b"clap", struct.pack(">IIIIiIiI", 48, 1, 32, 1, 0, 1, 0, 1))
NOTED = {
    "a video's curve": png(SMALL, cicp(1, 1)),
    "a WebP's orientation": stored(SMALL, "WEBP", exif=EXIF + turn(2)),
    "a profile twice": jpeg(SMALL, *[(0xE2, PROFILE + b"\1\1" + LINEAR)] * 2),
    "a profile of another class": jpeg(SMALL, icc_profile=edited(LINEAR, 12, b"link")),
    "an AVIF's crop": heif_with(avif_coded(SMALL, 1, 13), properties=[CROP]),
    "colours in the AV1 stream alone": stored(
        SMALL, "AVIF", speed=10, advanced={"transfer-characteristics": "8"}
    ).replace(b"colrnclx", b"freenclx"),
}
# In levels. Colour engines differ on ink, and the two AVIF decoders on how they smooth colour.
SAMPLE_SLACK = {"Kiara_limited_progressive_four_components.jpg": 9}
SHOWN_OTHERWISE = ANOTHER_PICTURE.keys() - {"two frames"}  # libvips shows the second frame
ANIMATED = ("anim.webp", "ball.png")


@pytest.fixture(scope="module")
def show():
    if not browser():
        pytest.skip("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = [*OFFLINE_BROWSER, "--force-color-profile=srgb"]
        chromium = playwright.chromium.launch(executable_path=browser(), args=flags)
        page = chromium.new_page(offline=True)

        def shown(data):
            text = page.evaluate(SHOW, base64.b64encode(data).decode())
            return np.asarray(Image.open(io.BytesIO(base64.b64decode(text))).convert("RGB"))

        yield shown
        chromium.close()


def apart(picture, shown):
    ours = view_of(picture, side=1e9).rgb
    return difference(ours, shown) if ours.shape == shown.shape else np.inf


@pytest.mark.parametrize("name", AGREED)
def test_the_view_is_the_browsers(show, name):
    data = AGREED[name]
    shown, picture = show(data), decode(data)
    assert apart(picture, shown) < 1.5
    # And the browser shows our copy of it alike.
    assert difference(show(encode(fitted_to_format(picture, "PNG"), "PNG")[0]), shown) < 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("loaded", [False, True])
def test_a_pillow_image_is_seen_as_its_file_is(tmp_path, loaded):
    for name, data in (AGREED | NOTED).items():
        (tmp_path / "file").write_bytes(data)
        with Image.open(tmp_path / "file") as image:
            if loaded:
                image.load()
            given, read = to_picture(image), decode(data)
        assert apart(given, view_of(read).rgb) == 0 and given.unchecked == read.unchecked, name


@pytest.mark.parametrize("name", NOTED)
def test_where_the_browser_differs_a_note_says_so(show, name):
    picture = decode(NOTED[name])
    assert apart(picture, show(NOTED[name])) > 3 and picture.unchecked


@pytest.mark.parametrize("case", ["JPEG", *sorted(SHOWN_OTHERWISE)])
def test_where_the_browser_shows_another_picture_the_file_is_disputed(show, case):
    data = (
        with_iso_gain_map(4, 0) if case == "JPEG" else ANOTHER_PICTURE[case][0](small_parts("AVIF"))
    )
    picture = decode(data)
    assert apart(picture, show(data)) > 20 and picture.disputed


def test_every_real_sample_that_a_browser_opens(show, shared):
    paths = [path for path in (shared / "formats").iterdir() if path.name not in ANIMATED]
    paths = [path for path in paths if path.suffix not in (".tif", ".tiff", ".heic")]
    assert len(paths) > 15
    for path in paths:
        data = path.read_bytes()
        assert apart(decode(data), show(data)) < SAMPLE_SLACK.get(path.name, 2), path.name


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "AVIF", "gamma"])
def test_the_browser_confirms_some_awkward_files(show, kind):
    """Viewers differ on a profile of tables, and a little on how they smooth an AVIF's colour."""
    for seed, profile in enumerate(PROFILES[:-1]):
        data = awkward_file(seed, kind, profile)
        assert apart(decode(data), show(data)) < (12 if kind == "AVIF" else 3), seed


def test_a_jpeg_written_in_bands_is_whole_to_a_browser(show):
    data = encode(Picture(np.asarray(photo(size=(4100, 600)))), "JPEG")[0]
    assert b"\xff\xdd" in data and apart(decode(data), show(data)) < 0.5


@pytest.mark.parametrize(
    "data", [png(SMALL, cicp(1, 17)), avif_coded(SMALL, 1, 7)], ids=["PNG", "AVIF"]
)
def test_a_curve_that_is_not_read_is_refused(data):
    with pytest.raises(ReadmeError, match="tone curve"):
        decode(data)
