"""The fast ways to read and write a JPEG give the very pixels that Pillow's plain ways do."""

import io
import sys

import numpy as np
import pytest
from crafted import segment
from pictures import photo, stored
from PIL import Image

from readme_jax import ReadmeError
from readme_jax.files.codec import decode, decode_own_output, encode

KINDS = [("RGB", 0), ("RGB", 1), ("RGB", 2), ("L", 0), ("CMYK", 0)]
# Standard tables, which the quicker coder can write, and a camera's own, which it cannot.
CODINGS = [{"quality": 70}, {"quality": 97}, {"qtables": [[2] * 64, [3] * 64]}]


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize(("mode", "subsampling"), KINDS)
def test_bands_join_without_a_seam(mode, subsampling, coding):
    image = photo(size=(4099, 531)).convert(mode)
    picture = decode(stored(image, "JPEG", subsampling=subsampling, **coding))
    before = Image.frombytes(mode, picture.size, picture.pixels.tobytes())
    banded = Image.open(io.BytesIO(encode(picture, "JPEG")[0]))
    tables = list(banded.quantization.values())
    whole = Image.open(io.BytesIO(stored(before, "JPEG", qtables=tables, subsampling=subsampling)))
    assert np.array_equal(banded, whole)


@pytest.mark.parametrize("side", [None, 200, 100, 40])
@pytest.mark.parametrize(
    "options", [{"subsampling": n} for n in range(3)] + [{"progressive": True}, {"keep_rgb": True}]
)
def test_both_decoders_agree(monkeypatch, options, side):
    pytest.importorskip("simplejpeg")
    data = stored(photo(size=(601, 403)), "JPEG", **options)
    fast = decode_own_output(data, side).pixels
    monkeypatch.setitem(sys.modules, "simplejpeg", None)
    assert np.array_equal(fast, decode_own_output(data, side).pixels)


def test_a_jpeg_of_endless_scans_is_refused():
    data = stored(photo(), "JPEG", progressive=True)
    with pytest.raises(ReadmeError, match="100 scans"):
        decode(data[:-2] + data[data.rindex(b"\xff\xda") : -2] * 100 + data[-2:])


def test_a_file_of_endless_blocks_is_refused():
    with pytest.raises(ReadmeError, match="500,000 blocks"):
        decode(b"\xff\xd8" + segment(0xFE, b"") * 500_001)
