"""A statement that a listed key signed may still be malformed, if another program wrote it."""

import json
from base64 import b64encode
from dataclasses import fields

import pytest
from conftest import FIXED_KEY
from pictures import DISPLAY_P3, photo, stored
from PIL import Image

import readme_jax
from benchmarks.credentials import reference_in
from readme_jax.hashing import sha256
from readme_jax.keys.lists import keyring_of
from readme_jax.records.boxes import box_bytes, superbox_bytes
from readme_jax.records.lookup import records_in
from readme_jax.records.record import (
    ASSERTIONS,
    CONTEXT,
    LABEL,
    THUMBNAIL,
    WORDS,
    Statement,
    unchecked_statements,
    words_of,
)
from readme_jax.records.store import Store

WRONG = [True, -1, 1.5, 10**30, "\ud800", [], ["a"], {"a": 1}]
ALSO_WRONG = {
    "time": ["1790000000", None],
    "width": [0, "451", None],
    "mark_id": ["zz", "AB" * 16, None],
    "fingerprint": ["0", "00" * 33, None],
    "source": ["", "camera", "ai-edited"],
    "alpha": ["A", "not base64!", "é"],
    "profile": ["A", "é"],
    "pattern_levels": ["A", "é"],
    "patterned": ["", "AAAA", b64encode(bytes(129)).decode()],
}


@pytest.fixture(scope="module")
def signed(tmp_path_factory):
    signer = readme_jax.Signer(FIXED_KEY, records=tmp_path_factory.mktemp("store"), threads=1)
    return signer.sign_pixels(photo("chelsea"))


def restated(signed, reference=None, **changes):
    """The picture's record, with changes to its statement that the key has signed."""
    store = signed.record.read_bytes()
    ((_, said),) = unchecked_statements(store)
    reference = reference or reference_in(store)
    said |= {"reference_hash": sha256(reference).hex()} | changes
    text = json.dumps(said)
    signature = b64encode(FIXED_KEY.sign(CONTEXT + text.encode())).decode()
    contents = {LABEL: {"statement": text, "signature": signature}}
    if words := words_of(Statement(**said | {"source": None})):
        contents[WORDS] = words
    boxes = [
        superbox_bytes(b"json", label, box_bytes(b"json", json.dumps(content).encode()))
        for label, content in contents.items()
    ]
    boxes.append(superbox_bytes(b"file", THUMBNAIL, box_bytes(b"bidb", reference)))
    manifest = superbox_bytes(b"c2ma", "a", superbox_bytes(b"c2as", ASSERTIONS, *boxes))
    return superbox_bytes(b"c2pa", "c2pa", manifest)


def is_used(store):
    return any(records_in(store, keyring_of(FIXED_KEY.public_key())))


def verified_with(store, signed, folder):
    """The results for the signed picture, and for its unsigned original."""
    ((_, said),) = unchecked_statements(signed.record.read_bytes())
    Store(folder).add(signed.mark_id, store, bytes.fromhex(said["fingerprint"]))
    verifier = readme_jax.Verifier(FIXED_KEY.public_key(), records=folder, quick=True, threads=1)
    results = verifier.verify(signed.image), verifier.verify(photo("chelsea"))
    json.dumps([result.to_dict() for result in results], ensure_ascii=False).encode()
    return results


@pytest.mark.parametrize("name", [field.name for field in fields(Statement)])
def test_no_record_is_used_with_a_field_of_the_wrong_kind(signed, name):
    assert is_used(restated(signed))
    values = (*WRONG, *ALSO_WRONG.get(name, ()))
    assert [value for value in values if is_used(restated(signed, **{name: value}))] == []


def test_sound_optional_fields_are_accepted(signed):
    assert is_used(restated(signed, patterned=b64encode(bytes(128)).decode(), caption="語 😀"))
    assert is_used(restated(signed, profile=b64encode(DISPLAY_P3).decode()))


@pytest.mark.parametrize(
    "changes",
    [
        {"time": "noon"},
        {"alpha": 7},
        {"mark_id": ["a"]},
        {"caption": "\ud800"},
        {"alpha": "AAAA"},
        {"reference": b"no picture"},
    ],
    ids=range(6),
)
def test_such_a_record_leaves_the_verdict_to_the_pixels(signed, tmp_path, changes):
    marked, unmarked = verified_with(restated(signed, **changes), signed, tmp_path)
    assert (marked.verdict, marked.basis, marked.record) == ("verified", "seal", None)
    assert "record_not_used" in marked.note_codes and unmarked.verdict == "no_signature"


def test_a_profile_that_is_none_is_harmless(signed, tmp_path):
    other = stored(photo("rocket", signed.image.size), "JPEG")
    marked, _ = verified_with(restated(signed, other, profile="AAAA"), signed, tmp_path)
    assert marked.verdict in ("partial", "altered")


@pytest.mark.parametrize("size", [(1, 1), (3000, 2)])
def test_a_reference_of_an_absurd_size_confirms_nothing(signed, tmp_path, size):
    reference = stored(Image.new("RGB", size), "JPEG")
    marked, unmarked = verified_with(restated(signed, reference), signed, tmp_path)
    assert (marked.basis, unmarked.verdict) == ("seal", "no_signature")
