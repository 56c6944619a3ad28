"""Whatever else a viewer can show is named, whichever way the picture comes in."""

import io
import struct

import cv2
import numpy as np
import pillow_heif
import pytest
import tifffile
from crafted import VIDEO, box, cicp, gama, heif_with, jpeg, png, raw_text, tiff, turn, webp_with
from pictures import DISPLAY_P3, photo, stored
from PIL import Image, ImageOps

import readme_jax
from readme_jax import ReadmeError
from readme_jax.files.codec import decode
from readme_jax.files.images import to_picture

pillow_heif.register_heif_opener()
SMALL, OTHER = photo(size=(96, 64)), photo("chelsea", (48, 32))
SECOND = stored(OTHER, "JPEG")
PLAIN = {k: stored(SMALL, k) for k in ("JPEG", "PNG", "WEBP", "TIFF", "AVIF", "HEIF", "GIF", "BMP")}
REDUCED = (OTHER, {"subfiletype": 1})
GAIN = (b"auxC", bytes(4) + b"urn:com:apple:photo:2020:aux:hdrgainmap\0")
DEPTH = (b"auxC", bytes(4) + b"urn:mpeg:hevc:2015:auxid:2\0")
CASES = {
    **{f"{kind} and a video": (data + VIDEO, "video") for kind, data in PLAIN.items()},
    **{f"{kind} and a picture": (data + SECOND, "other image") for kind, data in PLAIN.items()},
    **{f"{kind} and an archive": (data + b"PK\3\4" * 9, "after") for kind, data in PLAIN.items()},
    "MPO": (stored(SMALL, "MPO", save_all=True, append_images=[OTHER]), "other image"),
    "gain map": (jpeg(SMALL, xmp=b'<x hdrgm:Version="1.0"/>') + SECOND, "gain map"),
    "JFIF thumbnail": (jpeg(SMALL, (0xE0, b"JFXX\0\x10" + SECOND)), "thumbnail"),
    "picture in a segment": (jpeg(SMALL, (0xE5, b"Maker\0" + SECOND)), "APP5 (Maker)"),
    "picture in EXIF": (jpeg(SMALL, (0xE1, b"Exif\0\0" + turn(1) + SECOND)), "thumbnail"),
    "picture in a PNG chunk": (png(SMALL, (b"prVW", SECOND)), "prVW"),
    "picture in a WebP chunk": (webp_with(PLAIN["WEBP"], b"MORE", SECOND), "MORE"),
    "reduced page": (tiff((SMALL, {}), REDUCED), "other image"),
    "SubIFD": (tiff((SMALL, {"subifds": 1}), REDUCED), "other image"),
    "TIFF's white point": (tiff((SMALL, {"extratags": [(318, 5, 2, (1, 2, 1, 3))]})), "colour tag"),
    "video box": (PLAIN["HEIF"] + box(b"mpvd", VIDEO), "video"),
    "orientation in text": (png(SMALL, raw_text(b"exif", turn(6))), "orientation"),
    "late colour tag": (png(SMALL, late=[gama(100000)]), "colour tag"),
    "narrow range": (png(SMALL, cicp(1, full_range=0)), "colour tag"),
    "oblong pixels": (png(SMALL, (b"pHYs", struct.pack(">IIB", 3, 1, 0))), "oblong"),
    "lookup tables": (jpeg(SMALL, icc_profile=DISPLAY_P3.replace(b"cprt", b"A2B1")), "profile"),
}
for kind in ("AVIF", "HEIF"):
    for name, second, word in (
        ("hidden item", (True, None, []), "other image"),
        ("thumbnail", (False, b"thmb", []), "thumbnail"),
        ("gain map", (True, b"auxl", [GAIN]), "gain map"),
        ("depth map", (False, b"auxl", [DEPTH]), "other image"),
    ):
        CASES[f"{kind} {name}"] = heif_with(PLAIN[kind], second=second), word


def each_way(data, folder):
    (path := folder / "picture").write_bytes(data)
    yield from (path, data, Image.open(io.BytesIO(data)))
    with Image.open(path) as image:
        image.load()
    yield image


@pytest.mark.parametrize("kind", PLAIN)
def test_a_plain_file_gets_no_note_nor_does_padding(kind):
    assert decode(PLAIN[kind]).unchecked == decode(PLAIN[kind] + bytes(5)).unchecked == ()


@pytest.mark.parametrize("name", CASES)
def test_what_else_a_file_shows_is_named(name):
    data, word = CASES[name]
    (note,) = (note for note in decode(data).unchecked if "after its last box" not in note)
    assert word in note


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
def test_two_pictures_of_equal_rank_are_refused(kind):
    with pytest.raises(ReadmeError, match="2 pictures"):
        decode(heif_with(PLAIN[kind], second=(False, None, [])))


def test_a_property_that_is_listed_without_end_is_refused():
    data = heif_with(PLAIN["AVIF"], properties=[(b"long", bytes(1 << 20))])
    start = data.rindex(b"ipma") - 4
    again = box(b"ipma", bytes(7), b"\1\0\1\xff", data[-1:] * 255)
    edited = bytearray(data[:start] + again)
    for kind in (b"meta", b"iprp"):
        at = edited.rindex(kind) - 4
        struct.pack_into(">I", edited, at, len(edited) - at)
    with pytest.raises(ReadmeError, match="MiB of metadata"):
        decode(bytes(edited))


def test_the_result_carries_the_note_each_way(robust, signed_small, tmp_path):
    for data, word in (
        (stored(signed_small, "MPO", quality=95, save_all=True, append_images=[OTHER]), "image"),
        (jpeg(signed_small) + VIDEO, "video"),
        (tiff((signed_small, {}), REDUCED), "image"),
    ):
        for given in each_way(data, tmp_path):
            result = robust.verify(given)
            assert result and any(word in n and "not vouched" in n for n in result.notes)


def test_a_wild_colour_tag_gives_one_verdict_each_way(robust, signed_small, tmp_path):
    for tag in (gama(150000), cicp(10, 8)):
        results = [robust.verify(given) for given in each_way(png(signed_small, tag), tmp_path)]
        assert len({(result.verdict, result.notes) for result in results}) == 1
        assert results[0].notes != robust.verify(signed_small).notes


def test_a_gamma_outlives_a_conversion():
    data = png(SMALL, gama(150000))
    assert to_picture(Image.open(io.BytesIO(data)).convert("RGB")).profile == decode(data).profile


def test_sixteen_bits_of_alpha_verify_each_way(robust, tmp_path, random):
    alpha = random.integers(63000, 65536, (400, 600), np.uint16)
    deep = np.dstack([np.asarray(photo(), np.uint16)[..., ::-1] * 257, alpha])
    data = cv2.imencode(".png", deep)[1].tobytes()
    assert all(map(robust.verify, each_way(robust.signer.sign_bytes(data).data, tmp_path)))
    assert robust.verify(robust.sign(Image.open(io.BytesIO(data))))


def test_an_image_is_judged_as_the_program_left_it(tmp_path):
    (path := tmp_path / "a.png").write_bytes(png(SMALL, (b"eXIf", turn(6))))
    painted, upright, tagged, stale = (Image.open(path) for _ in range(4))
    painted.paste("red", (0, 0, 96, 64))
    assert (to_picture(painted).pixels == (255, 0, 0)).all()
    ImageOps.exif_transpose(upright, in_place=True)
    assert np.array_equal(to_picture(upright).pixels, decode(path.read_bytes()).pixels)
    tagged.info["icc_profile"] = DISPLAY_P3
    assert to_picture(tagged).profile == DISPLAY_P3
    stale.load()
    ImageOps.invert(SMALL).save(path, exif=turn(6))
    assert np.array_equal(to_picture(stale).pixels, np.asarray(upright))


def test_a_record_vouches_for_the_signed_extra_channel_and_no_other(robust, tmp_path):
    def with_channel(pixels, channel):
        options = {"photometric": "rgb", "extrasamples": ["unspecified"]}
        return tiff((np.dstack([pixels, channel]), options))

    infrared = np.asarray(photo().convert("L"))
    signer = readme_jax.Signer(robust.key, records=tmp_path, threads=1)
    pixels = tifffile.imread(io.BytesIO(signer.sign_bytes(with_channel(photo(), infrared)).data))
    verify = readme_jax.Verifier(robust.public, records=tmp_path, threads=1).verify
    saved_again = verify(with_channel(pixels[..., :3], infrared))
    assert (saved_again.verdict, saved_again.basis) == ("verified", "record")
    swapped = verify(with_channel(pixels[..., :3], 255 - infrared))
    assert swapped.verdict == "partial" and "viewers_differ" in swapped.note_codes


def test_an_unspecified_sample_hides_nothing_and_is_kept(robust, random):
    fourth = np.full((400, 600), 255, np.uint8)
    fourth[100:220, 200:340] = 0

    def stacked(pixels, kind):
        return tiff((np.dstack([pixels, fourth]), {"photometric": "rgb", "extrasamples": [kind]}))

    signed = robust.signer.sign_bytes(stacked(photo(), "unspecified"))
    with tifffile.TiffFile(io.BytesIO(signed.data)) as file:
        assert file.pages[0].extrasamples == (0,) and np.array_equal(file.asarray()[..., 3], fourth)
    result = robust.verify(signed.data)
    assert result and any("extra channel" in note for note in result.notes)
    assert not any("extra channel" in notice for notice in signed.notices)

    holed = robust.sign(np.dstack([photo(), fourth]))[..., :3].copy()
    holed[fourth == 0] = (0, 0, 255)
    assert robust.verify(stacked(holed, "unassalpha"))
    filled = robust.verify(stacked(holed, "unspecified"))
    assert not filled and filled.note_codes[0] == "other_background"
