"""Pictures signed with a released format. They must verify for ever, so never make them anew."""

import hashlib
import json
import re
import shutil

import numpy as np
import onnxruntime
import pytest
from conftest import ROOT
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from PIL import Image

import readme_jax
from readme_jax.networks.weights import SHIPPED

VECTORS = ROOT / "tests/vectors"
EXPECTED = json.loads((VECTORS / "expected.json").read_text())
PASSPHRASE = "open sesame"  # of locked.key, which exists only for these tests


@pytest.mark.parametrize("name", EXPECTED["pictures"])
def test_a_frozen_picture_still_gets_its_verdict(name):
    expected = EXPECTED["pictures"][name]
    result = readme_jax.verify(VECTORS / name, sorted(VECTORS.glob("*.pub")))
    found = {field: str(getattr(result, field)) for field in expected}
    assert found == expected


@pytest.mark.parametrize("name", EXPECTED["decoders"])
def test_a_released_decoder_never_changes(name):
    assert hashlib.sha256((SHIPPED / name).read_bytes()).hexdigest() == EXPECTED["decoders"][name]


def test_an_encrypted_key_still_opens():
    key = readme_jax.load_private_key(VECTORS / "locked.key", passphrase=PASSPHRASE)
    assert key.public_key() == readme_jax.load_public_key(VECTORS / "locked.pub")


def test_receipts_still_skip_what_is_done(command, tmp_path):
    shutil.copytree(VECTORS / "batch", tmp_path, dirs_exist_ok=True)
    line = ["sign", "in", "--out", "out", "--key", VECTORS / "locked.key", "--json"]
    done = command(*line, env={"README_JAX_PASSPHRASE": PASSPHRASE})
    assert [record["status"] for record in done.records] == ["skipped"]


def test_the_format_page_is_enough_to_read_a_claim():
    """Uses none of the library: only the page, the decoder and a picture with no wrong bit."""
    rgb = np.asarray(Image.open(VECTORS / "robust-clean.png").convert("RGB"), np.float32)
    brightness = Image.fromarray(rgb @ np.float32([0.299, 0.587, 0.114]))
    frame = (
        np.asarray(brightness.resize((1024, 1024), Image.Resampling.LANCZOS)) / 127.5 - 1
    ) / 2.1
    patches = frame.reshape(8, 128, 8, 128).swapaxes(1, 2).reshape(64, 1, 128, 128).repeat(3, 1)
    decoder = onnxruntime.InferenceSession(
        SHIPPED / "robust/decoder.onnx", providers=["CPUExecutionProvider"]
    )
    cells = decoder.run(None, {"pixels": patches})[0].reshape(8, 8, 8, 8).swapaxes(1, 2).ravel() > 0

    def stream(label, length):
        return hashlib.shake_256(b"readme-jax robust 1 " + label).digest(length)

    order = np.argsort(np.frombuffer(stream(b"order", 8 * 4096), ">u8"))
    bits = (cells ^ np.unpackbits(np.frombuffer(stream(b"whitening", 512), np.uint8)))[order]
    pilots, message, parity = np.split(bits, [128, 128 + 1536])
    assert not pilots.any()
    rows = re.findall(r"^ ?\d+: (.+)$", (ROOT / "docs/format.md").read_text(), re.MULTILINE)
    pairs = [[map(int, pair.split(",")) for pair in row.split()] for row in rows * 128]
    sums = [
        sum(int(message[128 * b + (c // 19 + s) % 128]) for b, s in row)
        for c, row in enumerate(pairs)
    ]
    assert np.array_equal(np.cumsum(sums) % 2, parity)

    data = np.packbits(message).tobytes()
    key = load_pem_public_key((VECTORS / "robust.pub").read_bytes())
    key.verify(data[128:], b"readme-jax robust claim\0" + data[:128])
    assert divmod(int.from_bytes(data[9:14]) % 2**36, 2**18) == brightness.size
    low, high, first_step = data[14], data[15], data[16] >> 4
    corner = np.asarray(brightness.resize((12, 12), Image.Resampling.BOX))[0, 0]
    assert abs(low + (first_step + 0.5) * (high - low) / 16 - corner) < (high - low) / 32 + 4
