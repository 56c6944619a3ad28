"""A file cannot show viewers one picture while it shows the verifier another."""

import io
import struct

import cv2
import numpy as np
import pytest
from crafted import iccp, png, tiff
from pictures import DISPLAY_P3, photo, posted, stored
from PIL import Image, ImageDraw, ImageOps

import readme_jax
from benchmarks import disguises
from benchmarks.disguises import coded, lookup_table, patterned, with_curve, with_tags, words
from benchmarks.textures import TEXTURES
from readme_jax.files.codec import decode, encode
from readme_jax.files.viewers import viewers_differ
from readme_jax.imaging.colour import PRIMARIES, matrix_profile, transform
from readme_jax.imaging.picture import Picture, Source
from readme_jax.imaging.view import FullView, view_of
from readme_jax.robust.claim.profiles import PROFILES, profile_named

CODES = np.arange(256)
STEEP = np.interp(CODES, (112, 144), (0, 255))


@pytest.fixture(scope="module")
def sky(robust, tmp_path_factory):
    """A picture with a calm top, and verifiers without and with its record."""
    store = tmp_path_factory.mktemp("store")
    signer = readme_jax.Signer(robust.key, records=store, threads=1)
    signed = signer.sign(photo("rocket", (1600, 1068)))
    with_record = readme_jax.Verifier(robust.public, records=store, threads=1)
    return signed, (robust.verify, with_record.verify), signer


def differ(picture):
    return viewers_differ(picture, FullView(picture))


def test_a_profile_is_srgb_only_if_every_level_is():
    assert transform("RGB", with_curve(CODES)) is None
    assert transform("RGB", with_curve(np.where(CODES == 101, 20, CODES))) is not None


def test_ordinary_profiles_only_recolour_a_picture():
    gammas = [matrix_profile(PRIMARIES[n], gamma, "RGB") for n in (1, 9) for gamma in (1, 1.8, 2.8)]
    for profile in (*map(profile_named, PROFILES), *gammas, with_curve(CODES)):
        assert not differ(Picture(np.asarray(photo("astronaut")), profile=profile))


@pytest.mark.parametrize("curve", [STEEP, CODES % 64 * 4, 255 - CODES])
def test_a_profile_that_shows_something_else_is_noticed(curve):
    assert differ(Picture(np.asarray(photo("astronaut")), profile=with_curve(curve)))


def test_every_way_to_read_a_profile_is_tried(random):
    """Each profile shows us the pixels as they are, and shows another viewer their low bits."""
    pixels = np.asarray(photo("astronaut")) & 252 | (3 * words((512, 512))).astype(np.uint8)
    low_bits = CODES % 4 * 85
    plain, hiding = lookup_table(CODES), with_curve(low_bits)
    profiles = {
        "another intent": with_tags({b"A2B0": plain, b"A2B1": lookup_table(low_bits)}),
        "the curves beside a table": with_tags({b"A2B0": plain}, hiding),
        "a header that browsers refuse": hiding[:68] + bytes(12) + hiding[80:],
    }
    for name, profile in profiles.items():
        picture = Picture(pixels, profile=profile)
        assert np.abs(view_of(picture).rgb - pixels.astype(int)).mean() < 1, name
        assert differ(picture), name
    assert not differ(Picture(pixels, profile=with_tags({b"A2B0": plain})))


def test_nothing_can_hide_between_the_codes_of_a_deep_picture():
    between = np.arange(255 * 8 + 1)
    profile = with_curve(np.where(between % 8, 255, between / 8))
    deep = np.asarray(photo("rocket"), np.uint16).clip(0, 254) * 257
    assert not differ(Picture(deep, profile=DISPLAY_P3))
    deep += (64 * words(deep.shape[1::-1])).astype(np.uint16)
    data = encode(Picture(deep, profile=profile, source=Source("PNG", 16)), "PNG")[0]
    assert iccp(profile)[0] in data and differ(decode(data))


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_a_steep_profile_is_applied_before_pixels_are_averaged(kind):
    stripes = np.tile(np.uint8([0, 150]), (1400, 700))
    image = Image.fromarray(stripes).convert("RGB")
    data = stored(image, kind, icc_profile=with_curve(STEEP), quality=98)
    assert view_of(decode(data)).rgb.mean() == pytest.approx(128, abs=10)


def test_a_jpeg_with_samples_out_of_range_is_judged_as_it_is_shown(sky):
    signed, verifiers, _ = sky
    data = disguises.out_of_range_jpeg(signed, photo("coffee"))
    reduced = Image.open(io.BytesIO(data))
    reduced.draft("RGB", (reduced.width // 2, reduced.height // 2))
    assert verifiers[0](np.asarray(reduced))  # what a reduced decode would have believed
    assert not any(verify(data) for verify in verifiers)


@pytest.mark.parametrize("disguise", [disguises.clipping_profile, disguises.checkerboard])
def test_words_that_a_mean_of_levels_hides_are_not_verified(sky, disguise):
    signed, verifiers, _ = sky
    data = disguise(signed)
    assert {verify(data).verdict for verify in verifiers} <= {"partial", "altered"}


def test_a_picture_that_is_signed_only_once_it_is_shrunk_names_its_signer(robust, random):
    """Versions up to 0.2 signed such a view of heavy grain under a wide profile."""
    wide = profile_named("ProPhoto RGB")
    data = robust.signer.sign_bytes(stored(photo("coffee", (1050, 700)), icc_profile=wide)).data
    signed = decode(data).pixels.astype(np.float32)
    grain = random.choice([-1, 1], signed.shape) * np.minimum(signed, 255 - signed).clip(0, 30)
    rows = np.stack([signed + grain, signed - grain], 1).reshape(1400, 1050, 3)
    result = robust.verify(coded(rows.repeat(2, 1), icc_profile=wide))
    assert result.verdict == "partial" and "viewers_differ" in result.note_codes


def test_ink_that_the_profile_ignores_is_at_most_partial(sky):
    signed, verifiers, _ = sky
    for verify in verifiers:
        result = verify(disguises.ignored_black_ink(signed))
        assert result.verdict == "partial" and any("another picture" in n for n in result.notes)


def test_a_plain_border_cannot_hold_a_pattern(sky):
    signed, verifiers, _ = sky
    framed = np.asarray(ImageOps.expand(signed, (0, 400, 0, 0), (128, 128, 128)), np.float32)
    assert verifiers[0](coded(framed))
    data = coded(patterned(framed, words(framed.shape[1::-1])))
    assert [verify(data).verdict for verify in verifiers] == ["partial", "partial"]


def test_wearing_the_mark_away_does_not_loosen_the_bound_on_detail(sky):
    signed, (_, verify), _ = sky
    worn = Image.open(io.BytesIO(posted(signed, 45, 1024, "WEBP"))).convert("RGB")
    result = verify(worn)
    assert result and "matched_by_look" in result.note_codes
    assert not verify(coded(patterned(np.asarray(worn, np.float32), words(worn.size), 2, 12)))


def test_a_picture_that_hides_behind_its_profile_is_not_verified(robust, signed_small, random):
    signed, other = np.asarray(signed_small), np.asarray(photo(size=signed_small.size))
    low = (signed / 255 * 127 + random.random(signed.shape)).clip(0, 127).astype(np.uint8)
    image = Image.fromarray(other // 128 * 128 + low)
    result = robust.verify(stored(image, icc_profile=with_curve(CODES % 128 * 255 / 127)))
    assert result.verdict == "partial" and any("another picture" in n for n in result.notes)


def test_the_signer_warns_of_a_profile_that_no_verifier_accepts(robust):
    for profile, warned in ((with_curve(np.maximum(CODES, 90)), True), (DISPLAY_P3, False)):
        result = robust.signer.sign_bytes(stored(photo("coffee"), icc_profile=profile))
        assert any("another picture" in notice for notice in result.notices) == warned


def test_a_mirror_that_browsers_do_not_undo_is_not_verified(robust, signed_small):
    (exif := Image.Exif())[0x112] = 2
    result = robust.verify(stored(ImageOps.mirror(signed_small), "WEBP", exif=exif, quality=95))
    assert result.verdict == "partial" and any("mirror image" in n for n in result.notes)


def cut_out(size):
    image = photo("astronaut", (size, size)).convert("RGBA")
    image.paste((255, 255, 255, 0), (0, 0, size, 3 * size // 16))
    return image


def test_nothing_faint_can_be_written_where_it_was_clear(robust):
    copy = np.asarray(robust.sign(cut_out(512)))
    copy = cv2.resize(copy, (768, 768), interpolation=cv2.INTER_LANCZOS4)
    assert robust.verify(copy)
    ImageDraw.Draw(letters := Image.new("1", (768, 768))).text((40, 10), "FAKE", 1, font_size=70)
    copy[np.asarray(letters)] = (255, 255, 255, 9)
    result = robust.verify(copy)
    assert not result and "alpha_changed" in result.note_codes


def test_nor_on_the_unsigned_original_that_a_record_knows(sky):
    _, (_, verify), signer = sky
    signer.sign(original := cut_out(1024))
    assert verify(original).basis == "record"
    ImageDraw.Draw(original).text((40, 60), "NOT OURS " * 4, (255, 255, 255, 22), font_size=26)
    assert not verify(original)


def test_nor_as_specks_that_a_mean_of_alpha_hides(robust):
    copy = np.array(robust.sign(cut_out(1440)))
    copy = cv2.resize(copy, (2880, 2880))
    assert robust.verify(copy)
    copy[100:300:4, 200:2000:4] = (255, 255, 255, 90)
    assert not robust.verify(copy)


@pytest.mark.parametrize("name", TEXTURES)
def test_honest_fine_patterns_sign_and_verify(sky, random, name):
    _, verifiers, signer = sky
    signed = signer.sign(TEXTURES[name](photo("coffee", (1500, 1000)), random))
    assert verifiers[0](signed)
    if name != "a dithered scan":  # which is all black and white, and so holds little mark
        assert verifiers[0](signed.resize((1200, 800), Image.Resampling.LANCZOS))


def test_a_signer_lifts_the_bound_where_the_picture_has_its_own_pattern(sky):
    _, verifiers, signer = sky
    pixels = np.asarray(photo("rocket", (2048, 1440)), np.float32)
    signed = signer.sign(patterned(pixels, words((2048, 1440))).round().astype(np.uint8))
    assert [verify(signed).basis for verify in verifiers if verify(signed)] == ["seal", "record"]


def test_a_second_source_of_pixels_is_refused(robust, signed_small):
    frame = struct.pack(">5I2H2B", 0, *signed_small.size, 0, 0, 1, 1, 0, 0)
    with pytest.raises(readme_jax.ReadmeError, match="animation"):
        robust.verify(png(signed_small, (b"fcTL", frame), (b"fdAT", b"\0\0\0\1")))
    tiled = bytearray(tiff((signed_small, {"tile": (256, 256), "extratags": [(272, 4, 1, 8)]})))
    at = tiled.rindex(struct.pack("<HHII", 272, 4, 1, 8))
    tiled[at : at + 2] = struct.pack("<H", 273)  # the offset of a strip
    with pytest.raises(readme_jax.ReadmeError, match="both strips and tiles"):
        robust.verify(bytes(tiled))


def test_words_in_a_bitmaps_spare_byte_are_at_most_partial(robust, signed_small):
    pixels, ink = np.asarray(signed_small), words(signed_small.size)
    assert robust.verify(coded(np.dstack([pixels, 0 * ink]), "BMP"))
    result = robust.verify(coded(np.dstack([pixels, 255 - 255 * ink]), "BMP"))
    assert (result.verdict, result.note_codes[0]) == ("partial", "viewers_differ")


def test_a_clear_border_cannot_hide_a_caption(robust, signed_small):
    framed = ImageOps.expand(signed_small.convert("RGBA"), (0, 0, 0, 90), (0, 0, 0, 0))
    assert robust.verify(framed)
    ImageDraw.Draw(framed).text(
        (20, signed_small.height + 20), "FAKE", (255, 0, 0, 0), font_size=50
    )
    assert "holds_more" in robust.verify(framed).note_codes


def test_a_webp_cannot_deny_the_alpha_that_browsers_show(robust, signed_small):
    pixels = np.dstack([signed_small, 255 - 255 * words(signed_small.size)])
    data = bytearray(coded(pixels, "WEBP", lossless=True, exact=True, method=0))
    data[data.index(b"VP8L") + 12] &= ~0x10
    with pytest.raises(readme_jax.ReadmeError, match="denies its transparency"):
        robust.verify(bytes(data))
    assert robust.verify(stored(signed_small, "WEBP", lossless=True, method=0))
