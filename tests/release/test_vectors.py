"""Pictures signed with a released format. They must verify for ever, so never make them anew."""

import hashlib
import json
import shutil

import pytest
from conftest import ROOT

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


def test_a_named_key_and_a_record_of_a_patterned_picture_still_open():
    folder = VECTORS / "patterned"
    verifier = readme_jax.Verifier(folder / "studio.pub", records=folder / "store")
    result = verifier.verify((folder / "signed.jpg").read_bytes() + b"no longer the very file")
    assert (result.verdict, result.basis, result.signer) == ("verified", "record", "Example Studio")
