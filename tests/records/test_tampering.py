"""Nobody but the key's holder can make a record that is used, or a file that is `exact`."""

import struct

import numpy as np
import pytest
from pictures import photo, posted, stored

import readme_jax
from benchmarks.credentials import (
    reference_in,
    rewrapped,
    signed_by_a_stranger,
    store_in,
    without_manifest,
)
from readme_jax.keys.lists import keyring_of
from readme_jax.records.bindings import fingerprint
from readme_jax.records.embedded import embedded_in
from readme_jax.records.exact import is_exact
from readme_jax.records.lookup import records_in
from readme_jax.records.store import Store


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def used(store, robust):
    return [*filter(None, records_in(store, keyring_of(robust.key.public_key())))]


@pytest.fixture(scope="module")
def small(robust):
    """A PNG, in which the store lies in one piece, and which has a parent."""
    signer = readme_jax.Signer(robust.key, c2pa=True, caption="A cat", creator="Ada", threads=1)
    return signer.sign_bytes(signed_by_a_stranger(stored(photo("chelsea")))).data


def exact(data, robust):
    embedded = embedded_in(data)
    return any(is_exact(record, data, embedded) for record in used(embedded.store, robust))


def test_no_record_is_used_with_a_byte_of_its_reference_or_words_changed(small, robust):
    store = store_in(small)
    reference = reference_in(store)
    places = [*range(start := store.index(reference), start + len(reference), 97)]
    for words in (b"A cat", b'"Ada'):
        assert store.count(words) == 2  # in our statement, and where other tools read them
        for start in (store.index(words), store.rindex(words)):
            places += range(start, start + len(words))
    assert len(used(store, robust)) == 1
    assert [at for at in places if used(flipped(store, at), robust)] == []


def test_whatever_byte_of_a_store_is_changed_the_record_is_the_same_or_none(small, robust):
    store = store_in(small)
    (whole,) = used(store, robust)
    start = store.index(whole.reference)
    for at in (*range(0, start, 11), *range(start + len(whole.reference), len(store), 11)):
        for found in used(flipped(store, at), robust) + used(store[:at], robust):
            assert (found.statement, found.reference) == (whole.statement, whole.reference)


def test_a_damaged_record_leaves_the_verdict_to_the_pixels(small, robust):
    result = robust.verify(small.replace(b"A cat", b"A dog"))
    assert (result.verdict, result.basis, result.record) == ("verified", "seal", None)
    assert "was not used" in result.notes[0]


def test_another_pictures_record_is_not_used(recorded, small, robust, tmp_path):
    in_file = robust.verify(rewrapped(store_in(small), without_manifest(recorded.data)))
    Store(tmp_path).add(recorded.result.mark_id, store_in(small), bytes(32))
    verify = readme_jax.Verifier(robust.public, records=tmp_path).verify
    for result in (in_file, verify(recorded.image)):
        assert (result.verdict, result.basis, result.record) == ("verified", "seal", None)
        assert "was not used" in result.notes[0]


def test_a_store_that_lies_about_a_look_matches_nothing(small, robust, tmp_path):
    other = photo("rocket", photo("chelsea").size)
    Store(tmp_path).add("0" * 32, store_in(small), fingerprint(np.asarray(other)))
    verifier = readme_jax.Verifier(robust.public, records=tmp_path, quick=True)
    assert verifier.verify(other).verdict == "no_signature"


def test_another_keys_record_says_nothing(recorded):
    stranger = readme_jax.generate_key().public_key()
    verify = readme_jax.Verifier(stranger, records=recorded.store, quick=True).verify
    marked, unmarked = verify(recorded.data), verify(posted(photo("coffee", (1350, 900))))
    assert (marked.verdict, unmarked.verdict) == ("unknown_key", "no_signature")
    assert marked.record is unmarked.record is None


@pytest.mark.parametrize("wider", [False, True])
def test_a_rewrapped_record_is_used_but_is_never_exact(small, robust, wider):
    result = robust.verify(rewrapped(store_in(small), without_manifest(small), wider))
    assert (result.verdict, result.basis, result.record.caption) == ("verified", "record", "A cat")


def test_wider_exclusions_hide_nothing_even_under_the_signers_own_key(small, robust):
    longer = without_manifest(small) + b"more"
    assert not exact(rewrapped(store_in(small), longer, True, key=robust.key), robust)


def test_only_the_signers_own_store_in_its_own_place_is_exact(small, robust):
    start, end = embedded_in(small).span
    padding = small.rindex(bytes(2000))
    changes = {
        "moved": small[:start] + small[end:-12] + small[start:end] + small[-12:],
        "a parent's words": small.replace(b"stranger's camera", b"stranger's Camera"),
        "an action": small.replace(b"c2pa.watermarked.bound", b"c2pa.watermarked.b0und"),
        "the claim": small.replace(b"readme-jaxgversion", b"readme-faxgversion"),
        "the certificate": small.replace(b"Self-signed", b"Associated."),
        "the padding": small[:padding] + b"x" * 200 + small[padding + 200 :],
        "a trailer": small + b"\0",
        "a second store": small[:end] + small[start:],
        "a chunk": small[:end] + struct.pack(">I4sI", 0, b"abCd", 0) + small[end:],
    }
    assert exact(small, robust) and small not in changes.values()
    assert [name for name, data in changes.items() if exact(data, robust)] == []


def test_a_real_record_on_another_picture_is_no_signature(small, robust):
    result = robust.verify(rewrapped(store_in(small), stored(photo("rocket", (451, 300)))))
    assert (result.verdict, result.record) == ("no_signature", None)
    assert "could not be matched" in result.notes[-1]
