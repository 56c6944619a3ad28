"""Each format keeps its pixels' kind, and is signed as a viewer sees it."""

import io
import struct
import zlib

import cv2
import numpy as np
import pillow_heif
import pytest
import tifffile
from conftest import ROOT
from crafted import tiff
from pictures import DISPLAY_P3, REC_2020, difference, in_srgb, on_white, photo, posted, stored
from PIL import Image, ImageCms, ImageDraw, ImageOps, PngImagePlugin

import readme_jax
from readme_jax import ReadmeError
from readme_jax.files.codec import decode, encode
from readme_jax.files.formats import vips
from readme_jax.imaging.picture import Picture, Source
from readme_jax.imaging.view import view_of

REFUSED_SAMPLES = {
    "anim.webp": "animation",
    "ball.png": "animation",
    "basn6a16.png": "32×32",
    "hopper.Lab.tif": "128×128",
    "icc_profile_big.jpg": "425×250",
    "rgb-3c-16b.tiff": "157×151",
    "testimgari.jpg": "227×149",
}
pillow_heif.register_heif_opener()


@pytest.fixture
def sign(robust, tmp_path):
    def run(data, suffix, keys=robust, **options):
        (tmp_path / "in").write_bytes(data)
        result = keys.sign_file(tmp_path / "in", tmp_path / f"out{suffix}", force=True, **options)
        assert keys.verify(result.output)
        return result

    return run


def as_shown(path):
    image = ImageOps.exif_transpose(Image.open(path))
    return in_srgb(image) if image.info.get("icc_profile") else image.convert("RGB")


def logo():
    alpha = Image.new("L", (1600, 1600))
    ImageDraw.Draw(alpha).ellipse((40, 40, 1560, 1560), 255)
    image = photo("astronaut", (800, 800))
    image.putalpha(alpha.reduce(2))
    return image


def test_every_real_sample_looks_the_same_or_is_refused(robust, shared, tmp_path):
    for path in sorted((shared / "formats").iterdir()):
        output = tmp_path / path.name
        if path.name in REFUSED_SAMPLES:
            with pytest.raises(ReadmeError, match=REFUSED_SAMPLES[path.name]):
                robust.sign_file(path, output)
            assert not output.exists()
            continue
        robust.sign_file(path, output)
        assert robust.verify(output), path.name
        assert difference(as_shown(path), as_shown(output)) < 3.5, path.name
        assert robust.verify(posted(as_shown(output), 92)), path.name


@pytest.mark.parametrize(
    ("mode", "kind", "options"),
    [
        ("RGB", "JPEG", {"progressive": True}),
        ("L", "JPEG", {}),
        ("CMYK", "JPEG", {}),
        ("RGB", "MPO", {"save_all": True, "append_images": [photo("chelsea")]}),
        ("P", "PNG", {}),
        ("1", "PNG", {}),
        ("LA", "PNG", {}),
        ("RGB", "WEBP", {}),
        ("RGBA", "WEBP", {"lossless": True}),
        ("CMYK", "TIFF", {"compression": "tiff_lzw"}),
        ("RGB", "TIFF", {"big_tiff": True}),
        ("P", "TIFF", {}),
        ("RGB", "AVIF", {}),
        ("L", "AVIF", {}),
        ("RGB", "HEIF", {}),
    ],
)
def test_a_format_comes_out_looking_the_same(sign, mode, kind, options):
    data = stored(photo().convert(mode), kind, **options)
    before, after = Image.open(io.BytesIO(data)), Image.open(sign(data, f".{kind}").output)
    assert after.format == kind.replace("MPO", "JPEG")
    assert difference(before.convert("RGB"), after.convert("RGB")) < 4
    if mode in ("L", "LA", "CMYK"):
        assert after.mode == mode


def test_lab_stays_lab(sign):
    profiles = ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB")
    lab = ImageCms.profileToProfile(photo(), *profiles, outputMode="LAB")
    after = Image.open(sign(stored(lab, "TIFF"), ".tif").output)
    assert after.mode == "LAB" and np.array_equal(
        np.asarray(after)[..., 1:], np.asarray(lab)[..., 1:]
    )


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "jpeg"])
def test_a_ycbcr_tiff_is_converted_and_turned_once(compression):
    options = {"compression": compression, "tiffinfo": {274: 6}}
    picture = decode(stored(photo().convert("YCbCr"), "TIFF", **options))
    assert difference(picture.pixels, photo().rotate(-90, expand=True)) < 6


def test_a_deep_avif_with_halved_colour_keeps_its_bits_and_stays_near_the_browsers_view():
    image = vips.image_of(Picture(np.asarray(photo("astronaut", (150, 100)), np.uint16) * 257))
    data = image.heifsave_buffer(compression="av1", bitdepth=10, subsample_mode="on", effort=1)
    picture, shown = decode(data), np.asarray(Image.open(io.BytesIO(data)))
    assert picture.source.bits == 10 and len(np.unique(picture.pixels)) > 600
    assert np.abs(picture.pixels / 257 - shown).max() <= 3


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_sixteen_bits_are_kept(sign, suffix, channels, random):
    deep = np.asarray(photo(), np.uint16) * 256 + random.integers(0, 256, (400, 600, 3), np.uint16)
    deep = np.dstack([deep, random.integers(64000, 65536, (400, 600), np.uint16)])[
        ..., :channels
    ].squeeze()
    data = cv2.imencode(suffix, deep)[1].tobytes()
    if suffix == ".tif":
        extra = {"extrasamples": ["unassalpha"]} if channels == 4 else {}
        tifffile.imwrite(buffer := io.BytesIO(), deep, byteorder=">", **extra)
        data = buffer.getvalue()
    path = sign(data, suffix).output
    after = (
        tifffile.imread(path) if suffix == ".tif" else cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
    )
    assert after.dtype == np.uint16 and len(np.unique(after)) > 20000
    assert difference(after, deep) < 2 * 257
    assert np.array_equal(np.atleast_3d(after)[..., 3:], np.atleast_3d(deep)[..., 3:])


@pytest.mark.parametrize("name", ["AVIF", "HEIC"])
def test_ten_bits_and_the_profile_are_kept(sign, name):
    deep = np.asarray(photo(), np.uint16) * 257
    data = encode(Picture(deep, profile=DISPLAY_P3, source=Source(name, 10)), name)[0]
    path = sign(data, f".{name}").output
    assert decode(path.read_bytes()).source.bits == 10
    assert Image.open(path).info["icc_profile"] == DISPLAY_P3
    assert difference(Image.open(path).convert("RGB"), photo()) < 5


def test_the_paper_scheme_keeps_depth_and_profile(sign, paper):
    data = encode(Picture(np.asarray(photo(), np.uint16) * 257, profile=DISPLAY_P3), "PNG")[0]
    path = sign(data, ".png", paper).output
    assert cv2.imread(str(path), cv2.IMREAD_UNCHANGED).dtype == np.uint16
    assert paper.verify(in_srgb(Image.open(path)))


@pytest.mark.parametrize("suffix", [".png", ".webp", ".tif", ".avif", ".heic"])
def test_alpha_is_kept_exactly_and_may_be_flattened(robust, sign, suffix):
    after = Image.open(sign(stored(logo()), suffix).output)
    assert np.array_equal(after.getchannel("A"), logo().getchannel("A"))
    assert robust.verify(posted(on_white(after), 90))


@pytest.mark.parametrize("size", [800, 700])
@pytest.mark.parametrize("change", ["white text", "revealed", "hidden"])
def test_a_change_of_alpha_is_altered(robust, change, size):
    image = robust.sign(logo())
    assert robust.verify(image.resize((size, size), Image.Resampling.LANCZOS))
    alpha = image.getchannel("A")
    if change == "white text":
        ImageDraw.Draw(image).text((8, 8), "FAKE", "white", font_size=22)
    else:
        alpha.paste(
            *((255, (0, 0, 120, 120)) if change == "revealed" else (0, (350, 300, 450, 400)))
        )
        image.putalpha(alpha)
    assert robust.verify(image.resize((size, size), Image.Resampling.LANCZOS)).verdict == "altered"


def test_holes_cut_in_white_are_altered_though_they_vanish_on_white(robust):
    original = photo()
    original.paste("white", (0, 0, 600, 60))
    image = robust.sign(original).convert("RGBA")
    assert robust.verify(image)
    ImageDraw.Draw(image).text((200, 20), "FAKE", (255, 255, 255, 0), font_size=14)
    assert robust.verify(image).verdict == "altered"


@pytest.mark.parametrize("profile", [DISPLAY_P3, REC_2020], ids=["P3", "2020"])
def test_wide_gamut_verifies_in_srgb_and_a_dropped_profile_is_noticed(robust, sign, profile):
    after = Image.open(
        sign(stored(photo(), "JPEG", quality=95, icc_profile=profile), ".jpg").output
    )
    assert after.info["icc_profile"] == profile
    assert robust.verify(posted(in_srgb(after), 85))
    dropped = robust.verify(np.asarray(after))
    if profile is DISPLAY_P3:  # one of the common profiles, which the claim names
        assert dropped and "profile was dropped" in dropped.notes[0]
    else:
        assert not dropped and "colour" in dropped.notes[0]


def test_a_built_profile_has_the_published_colours():
    green = Image.new("RGB", (1, 1), (117, 251, 76))  # sRGB's pure green, in Display P3
    green.info["icc_profile"] = DISPLAY_P3
    assert np.allclose(in_srgb(green).getpixel((0, 0)), (0, 255, 0), atol=8)


def test_a_png_gamma_counts_as_a_profile(robust, sign, signed_small):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 60000))
    assert not robust.verify(stored(signed_small, pnginfo=chunks))
    assert Image.open(sign(stored(photo(), pnginfo=chunks), ".png").output).info["gamma"] == 0.6


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
@pytest.mark.parametrize("orientation", [3, 5, 6, 8])
def test_a_turned_photo_shows_the_same_way_up_with_or_without_exif(robust, sign, kind, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    data = stored(photo(), kind, exif=exif)
    after = Image.open(sign(data, f".{kind}").output)
    assert difference(as_shown(io.BytesIO(data)), after.convert("RGB")) < 4
    assert after.getexif().get(274, 1) == 1 and robust.verify(np.asarray(after)).rotation == 0


@pytest.mark.parametrize(("quality", "subsampling"), [(40, 2), (100, 0)])
def test_a_jpeg_loses_no_quality(sign, quality, subsampling):
    data = stored(photo(), "JPEG", quality=quality, subsampling=subsampling)
    before, after = Image.open(io.BytesIO(data)), Image.open(sign(data, ".jpg").output)
    assert [layer[1:3] for layer in after.layer] == [layer[1:3] for layer in before.layer]
    for table in before.quantization:
        assert np.less_equal(after.quantization[table], before.quantization[table]).all()


def test_what_another_format_cannot_hold_is_named(sign):
    assert "flattened" in sign(stored(logo()), ".jpg").notices[0]
    assert "CMYK" in sign(stored(photo().convert("CMYK"), "JPEG"), ".png").notices[0]
    deep = cv2.imencode(".png", np.asarray(photo(), np.uint16) * 257)[1].tobytes()
    assert "8 bits" in sign(deep, ".jpg").notices[0]


def huge_png():
    header = b"IHDR" + struct.pack(">IIBBBBB", 60000, 60000, 8, 2, 0, 0, 0)
    data = stored(photo())
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


def huge_jpeg():
    data = stored(photo(), "JPEG")
    at = data.index(b"\xff\xc0") + 5
    return data[:at] + struct.pack(">HH", 60000, 60000) + data[at + 4 :]


def frames(kind):
    return stored(photo(), kind, save_all=True, append_images=[photo().rotate(9)])


def in_planes(image, **options):
    return tiff((np.moveaxis(np.asarray(image), 2, 0), {"planarconfig": "separate", **options}))


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "CMYK"])
def test_colour_in_separate_planes_is_read(mode):
    image, kind = logo().resize((150, 100)).convert(mode), "separated" if mode == "CMYK" else "rgb"
    assert np.array_equal(decode(in_planes(image, photometric=kind)).stacked(), image)


def with_tiff_tag(tag, value):
    file = io.BytesIO(stored(photo().convert("L"), "TIFF"))
    with tifffile.TiffFile(file, mode="r+b") as opened:
        opened.pages[0].tags[tag].overwrite(value)
    return file.getvalue()


REFUSALS = {
    "is empty": [bytes],
    "not a picture": [lambda: b"hello"],
    "cut short": [
        lambda k=k: stored(photo(), k)[:-4000] for k in ("JPEG", "PNG", "WEBP", "TIFF", "AVIF")
    ],
    "animation": [lambda k=k: frames(k) for k in ("PNG", "WEBP", "AVIF", "GIF")],
    "several pages": [lambda: frames("TIFF")],
    "60000×60000": [huge_png, huge_jpeg],
    "colour model 9": [lambda: with_tiff_tag(262, 9)],
    "do not match": [lambda: with_tiff_tag(262, 5)],
    "separate planes": [
        lambda: in_planes(photo().convert("LA"), photometric="minisblack", extrasamples=[2]),
        lambda: in_planes(photo(), photometric="cielab"),
        lambda: in_planes(photo(), photometric="rgb", tile=(64, 64)),
    ],
    "12 bits": [lambda: with_tiff_tag(258, 12)],
    "Zstandard": [lambda: with_tiff_tag(259, 50000)],
    "floating-point": [lambda: stored(photo().convert("F"), "TIFF")],
}


@pytest.mark.parametrize(
    ("cause", "make"), [(c, m) for c, makers in REFUSALS.items() for m in makers]
)
def test_a_refusal_names_its_cause_and_writes_nothing(sign, tmp_path, cause, make):
    with pytest.raises(ReadmeError, match=cause):
        sign(make(), ".png")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_places_that_can_hold_no_mark_are_no_edit(robust, sign):
    holes, vivid = photo(size=(900, 600)).convert("RGBA"), photo(size=(900, 600))
    holes.paste((0, 0, 0, 0), (200, 200, 300, 300))
    assert robust.verify(posted(on_white(robust.sign(holes))))
    vivid.paste((0, 0, 255), (200, 200, 300, 300))
    assert robust.verify(
        posted(in_srgb(Image.open(sign(stored(vivid, icc_profile=REC_2020), ".png").output)))
    )


def with_chunk(image, kind, body):
    data = stored(image)
    chunk = struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
    return data[:33] + chunk + data[33:]


def test_cicp_counts_as_a_profile():
    tagged = decode(with_chunk(photo(), b"cICP", bytes([12, 13, 0, 1])))
    shown = in_srgb(Image.open(io.BytesIO(stored(photo(), icc_profile=DISPLAY_P3))))
    assert difference(view_of(tagged).rgb, shown) < 0.5 < 3 < difference(shown, photo())


@pytest.mark.parametrize(("curve", "name"), [(16, "PQ"), (18, "HLG")])
def test_hdr_is_refused(robust, curve, name):
    with pytest.raises(ReadmeError, match=rf"HDR \({name}\)"):
        robust.verify(with_chunk(photo(), b"cICP", bytes([9, curve, 0, 1])))


def test_a_camera_raw_file_is_refused(sign):
    with pytest.raises(ReadmeError, match="camera raw"):
        sign(stored(photo(), "TIFF", tiffinfo={50706: b"\1\4\0\0"}), ".png")


def test_a_motion_photos_video_is_named(sign):
    data = stored(photo(), "JPEG", xmp=b'<x GCamera:MotionPhoto="1"/>') + b"\0\0\0\x18ftypmp42"
    assert any("video" in notice for notice in sign(data, ".jpg").notices)


def test_a_picture_that_is_mostly_transparent_is_refused(robust):
    image = photo().convert("RGBA")
    image.paste((0, 0, 0, 0), (0, 0, 450, 400))
    with pytest.raises(ReadmeError, match="75% of it is transparent"):
        robust.sign(image)


def test_a_fragile_mark_is_named(sign):
    noise = np.random.default_rng(0).integers(0, 256, (256, 256, 3), np.uint8)
    assert any("fragile" in n for n in sign(stored(Image.fromarray(noise)), ".png").notices)
    assert sign(stored(photo()), ".png").notices == ()


@pytest.mark.parametrize(("version", "by"), [(1, 2), (2, 10)])
def test_a_few_pixels_of_alpha_changed_at_the_signed_size_are_altered(robust, version, by):
    image, key = robust.sign(logo()), robust.public
    if version == 1:
        vectors = ROOT / "tests/vectors"
        image, key = Image.open(vectors / "robust-alpha.webp"), vectors / "robust.pub"
    pixels, x, y = np.array(image), image.width // 2, image.height // 2
    pixels[y : y + 2, x : x + 2, 3] -= by
    result = readme_jax.verify(pixels, key)
    assert result.verdict == "altered" and "transparency" in result.notes[0]
