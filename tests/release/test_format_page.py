"""A verifier written from docs/format.md and the decoder alone, with none of the library."""

import hashlib
import json
import re

import cv2
import numpy as np
import onnxruntime
import pytest
from conftest import ROOT
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from PIL import Image

VECTORS = ROOT / "tests/vectors"
PAGE = (ROOT / "docs/format.md").read_text()
YCBCR = np.float32(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)
EDGES = np.array([1, 2.5, 4.5, 7, 10, 14, 19, 26])
DOUBTFUL = 352  # coefficients to solve for


@pytest.fixture(scope="module")
def sealed():
    """A small, opaque picture of version 2, stored without loss; its public key; its mark_id."""
    expected = json.loads((VECTORS / "expected.json").read_text())["pictures"]["sealed-clean.png"]
    return VECTORS / "sealed-clean.png", VECTORS / "sealed.pub", expected["mark_id"]


def stream(label, length):
    return np.frombuffer(hashlib.shake_256(b"readme-jax robust " + label).digest(length), np.uint8)


def planes_of(file):
    """The frame's Y, and the view's Cb and Cr, for a picture that is smaller than the frame."""
    y, cb, cr = np.moveaxis(np.asarray(Image.open(file).convert("RGB"), np.float32) @ YCBCR.T, 2, 0)
    return cv2.resize(y, (1024, 1024), interpolation=cv2.INTER_CUBIC), cb, cr


def signed_message(frame, public):
    """The claim and signature in a coarse mark that has no wrong bit."""
    scaled = (frame / 127.5 - 1) / 2.1
    patches = scaled.reshape(8, 128, 8, 128).swapaxes(1, 2).reshape(64, 1, 128, 128).repeat(3, 1)
    decoder = onnxruntime.InferenceSession(
        ROOT / "weights/robust/decoder.onnx", providers=["CPUExecutionProvider"]
    )
    cells = decoder.run(None, {"pixels": patches})[0].reshape(8, 8, 8, 8).swapaxes(1, 2).ravel() > 0
    order = np.argsort(stream(b"1 order", 8 * 4096).view(">u8"))
    bits = (cells ^ np.unpackbits(stream(b"1 whitening", 512)))[order]
    pilots, message, parity = np.split(bits, [128, 128 + 1536])
    assert not pilots.any()
    rows = re.findall(r"^ ?\d+: (.+)$", PAGE, re.MULTILINE)
    pairs = [[map(int, pair.split(",")) for pair in row.split()] for row in rows * 128]
    sums = [
        sum(int(message[128 * b + (c // 19 + s) % 128]) for b, s in row)
        for c, row in enumerate(pairs)
    ]
    assert np.array_equal(np.cumsum(sums) % 2, parity)

    data = np.packbits(message).tobytes()
    claim, signature = data[:128], data[128:]
    load_pem_public_key(public.read_bytes()).verify(signature, b"readme-jax robust claim\0" + claim)
    return claim, signature


def field(claim, start, bits):
    return int.from_bytes(claim) >> (1024 - start - bits) & (1 << bits) - 1


def thumbnail(plane, side):
    for _ in range(2):  # each pass does the columns, and transposes
        lines = np.linspace(0, len(plane), 2 * side + 1)
        shares = np.diff(np.clip(lines[:, None] - np.arange(len(plane)), 0, 1), axis=0)
        means = np.pad(shares @ plane / lines[1], [(1, 1), (0, 0)], "edge")
        plane = ((means[:-3:2] + 3 * means[1:-2:2] + 3 * means[2:-1:2] + means[3::2]) / 8).T
    return plane


def places(plane, side, zones, step):
    """Each coefficient on a scale where rounding gives its bin, in the page's order."""
    means = thumbnail(plane, int(side))
    for zone in map(float, zones.split(",")):
        a, b, c, d = means[::2, ::2], means[::2, 1::2], means[1::2, ::2], means[1::2, 1::2]
        means = (a + b + c + d) / 4
        for index, band in enumerate([a - b + c - d, a + b - c - d, a - b - c + d]):
            z = zone * 1.5 if index == 2 and len(band) == 64 else zone
            size = np.interp(abs(band) / 4 / z, [0, *EDGES, 52], [0, *np.arange(8) + 0.5, 8])
            yield (np.sign(band) * size).ravel()
    top, _, bottom = step.partition("/")
    yield means.ravel() / (float(top) / float(bottom or 1))


def corrected(place, checks):
    """The bins, with those of the most doubtful moved that make the checks balance."""
    bins = np.floor(place + 0.5).astype(np.int8)
    rows = stream(b"2 checks", 48 * len(bins)).reshape(-1, 48)
    pivots = {}  # Gaussian elimination: by its top bit, a sum of rows and which rows they were

    def reduced(row, moved):
        while row.bit_length() in pivots:
            other, others = pivots[row.bit_length()]
            row, moved = row ^ other, moved ^ others
        return row, moved

    for index in np.argsort(-abs(place - bins))[:DOUBTFUL]:
        row, moved = reduced(int.from_bytes(rows[index].tobytes()), {index})
        pivots[row.bit_length()] = row, moved
    own = int.from_bytes(np.bitwise_xor.reduce(rows[bins % 2 == 1]).tobytes())
    left, moved = reduced(checks ^ own, set())
    assert left == 0
    for index in moved:
        bins[index] += 1 if place[index] > bins[index] else -1
    return bins


def test_the_format_page_is_enough_to_read_a_claim():
    frame, cb, _ = planes_of(VECTORS / "robust-clean.png")
    claim, _ = signed_message(frame, VECTORS / "robust.pub")
    assert field(claim, 0, 6) == 1
    assert (field(claim, 94, 18), field(claim, 76, 18)) == cb.shape
    low, high, first_step = claim[14], claim[15], claim[16] >> 4
    corner = cv2.resize(frame, (12, 12), interpolation=cv2.INTER_AREA)[0, 0]
    assert abs(low + (first_step + 0.5) * (high - low) / 16 - corner) < (high - low) / 32 + 4


def test_the_format_page_is_enough_to_open_a_seal(sealed):
    file, public, mark_id = sealed
    frame, cb, cr = planes_of(file)
    claim, signature = signed_message(frame, public)
    assert field(claim, 0, 6) == 2
    assert hashlib.sha256(signature).digest()[:16].hex() == mark_id
    grid = re.search(rf"^\| {field(claim, 117, 2)} \|((?:[^|\n]+\|){{6}})$", PAGE, re.MULTILINE)
    row = grid[1].split("|")
    place = np.concatenate(
        [*places(frame, *row[:3]), *places(cb, *row[3:6]), *places(cr, *row[3:6])]
    )

    def opens(bins):
        digest = hashlib.sha256(b"readme-jax robust 2 seal\0" + claim[:20] + bins.tobytes())
        return digest.digest()[:12] == claim[20:32]

    checks = field(claim, 256, 384)
    assert opens(corrected(place, checks))

    # As noise would, carry the 50 coefficients that lie nearest to an edge across it.
    nearest = np.argsort(-abs(place - place.round()))[:50]
    place[nearest] = 2 * (np.floor(place[nearest]) + 0.5) - place[nearest]
    assert not opens(place.round().astype(np.int8))
    assert opens(corrected(place, checks))
