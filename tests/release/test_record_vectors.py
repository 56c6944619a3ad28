"""Records in a released format. They must be read for ever, so never make them anew."""

import hashlib
import json
import re
from base64 import b64decode

import numpy as np
import pytest
from conftest import ROOT
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from PIL import Image
from scipy.fft import dctn

import readme_jax
from benchmarks.credentials import read_by_c2pa
from readme_jax.records.certificate import own_certificate

VECTORS = ROOT / "tests/vectors/records"
EXPECTED = json.loads((VECTORS / "expected.json").read_text())
# This picture carries no mark, so the releases were wrong to name a signing for it.
EXPECTED["unmarked.jpg"]["mark_id"] = None


@pytest.mark.parametrize("name", EXPECTED)
def test_a_frozen_record_still_gives_its_verdict(name):
    verifier = readme_jax.Verifier(VECTORS / "records.pub", records=VECTORS / "store", quick=True)
    found = verifier.verify(VECTORS / name).to_dict()
    if found["record"]:  # words that were added since these were made must be null
        assert found["record"]["id"] is None
        found["record"] = {word: found["record"][word] for word in ("creator", "caption")}
    assert {field: found[field] for field in EXPECTED[name]} == EXPECTED[name]


def test_one_of_them_is_past_its_certificates_date():
    anchor = own_certificate(readme_jax.generate_key())
    report = read_by_c2pa((VECTORS / "expired.png").read_bytes(), anchor)
    assert "signingCredential.expired" in [each["code"] for each in report["validation_status"]]


def test_the_records_page_is_enough_to_check_one():
    """Uses none of the library."""
    (path,) = VECTORS.glob("store/*/*.c2pa")
    store, file = path.read_bytes(), (VECTORS / "embedded.jpg").read_bytes()

    def content(label, kind):
        at = store.index(kind, store.index(label + b"\0"))
        return store[at + 4 : at - 4 + int.from_bytes(store[at - 4 : at])]

    assertion = json.loads(content(b"org.readme-jax.record", b"json{"))
    key = load_pem_public_key((VECTORS / "records.pub").read_bytes())
    text = assertion["statement"].encode()
    key.verify(b64decode(assertion["signature"]), b"readme-jax record\0" + text)
    said, reference = json.loads(text), content(b"c2pa.thumbnail.claim", b"bidb")
    assert hashlib.sha256(reference).hexdigest() == said["reference_hash"]

    start = end = file.index(b"\xff\xeb")
    while file[end : end + 2] == b"\xff\xeb":
        end += 2 + int.from_bytes(file[end + 2 : end + 4])
    assert hashlib.sha256(file[:start] + file[end:]).hexdigest() == said["file_hash"]

    grey = Image.open(VECTORS / "embedded.jpg").convert("F").resize((64, 64), Image.Resampling.BOX)
    lowest = dctn(np.asarray(grey), norm="ortho")[:16, :16]
    bits = int.from_bytes(np.packbits(lowest > np.median(lowest)).tobytes())
    assert (bits ^ int(said["fingerprint"], 16)).bit_count() < 16
    index = (VECTORS / "store/fingerprints.bin").read_bytes()
    assert index.hex() == said["fingerprint"] + said["mark_id"] and path.stem == said["mark_id"]

    page = (ROOT / "docs/records.md").read_text().partition("| field |")[2]
    assert set(said) <= set(re.findall(r"`(\w+)`", page))
