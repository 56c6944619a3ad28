"""A thousand damaged pictures and keys: each gives a ReadmeError or an honest verdict."""

import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from pictures import difference, photo, stored

from readme_jax import ReadmeError, Verifier, load_private_key, load_public_key
from readme_jax.files.codec import decode, encode, fitted_to_format
from readme_jax.imaging.picture import Metadata, Picture
from readme_jax.imaging.view import view_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def damaged(data, random):
    if random.random() < 0.3:
        return data[: random.integers(len(data))]
    changed = bytearray(data)
    reach = len(data) if random.random() < 0.4 else min(len(data), 600)  # mostly the header
    for _ in range(random.integers(1, 6)):
        changed[random.integers(reach)] = random.integers(256)
    return bytes(changed)


@pytest.mark.parametrize("name", ["JPEG", "PNG", "WebP", "TIFF", "AVIF", "HEIC"])
def test_damaged_pictures(robust, name, random):
    pixels = robust.sign(np.asarray(photo(size=(384, 256))))
    exif = b"MM\0*\0\0\0\x08\0\1\1\x12\0\3\0\0\0\1\0\1\0\0\0\0\0\0"
    data = encode(Picture(pixels, metadata=Metadata(exif, b"<x/>")), name)[0]
    verifier, refused = Verifier(robust.public, quick=True, threads=1), 0
    assert verifier.verify(data)
    for index in range(130):
        copy = damaged(data, random)
        try:
            result, picture = verifier.verify(copy), decode(copy)
            if index % 10 == 0 and name != "HEIC":
                encode(fitted_to_format(picture, name), name)
        except ReadmeError:
            refused += 1
            continue
        if result and not result.rotation:
            assert difference(view_of(picture).rgb, pixels) < 12
    assert refused > 20


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("RGB", {}),
        ("RGB", {"progressive": True}),
        ("RGB", {"restart_marker_rows": 1}),
        ("L", {}),
        ("CMYK", {}),
    ],
)
def test_a_jpeg_may_lack_its_end_marker_and_nothing_more(mode, options):
    data = stored(photo(size=(384, 256)).convert(mode), "JPEG", quality=90, **options)
    for missing in (1, 2):
        assert np.array_equal(decode(data[:-missing]).pixels, decode(data).pixels)
    before_restart = [len(data) - data.rindex(b"\xff\xd3")] if "restart" in str(options) else []
    for missing in (8, 40, len(data) // 2, *before_restart):
        with pytest.raises(ReadmeError, match="cut short"):
            decode(data[:-missing])


def test_damaged_keys(robust, paper, signed_small, tmp_path, random):
    refused, path = 0, tmp_path / "key"
    for source in [robust.public, robust.private, paper.public, paper.private] * 70:
        path.write_bytes(damaged(source.read_bytes(), random))
        try:
            key = load_public_key(path) if source.suffix == ".pub" else load_private_key(path)
        except ReadmeError:
            refused += 1
            continue
        if source is robust.public:
            result = Verifier(key, quick=True, threads=1).verify(signed_small)
            assert bool(result) == (key == robust.key.public_key())
    assert refused > 100


@pytest.mark.skipif(sys.platform != "linux", reason="its caps need Linux")
def test_the_fuzzer_runs(tmp_path):
    """`make fuzz` does the long run."""
    line = [sys.executable, "-m", "tests.fuzz", "--count", "500", "--out", tmp_path]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    read, refused, failed = (int(word) for word in done.stdout.split()[::2])
    assert read > 100 and refused > 100 and failed == 0
