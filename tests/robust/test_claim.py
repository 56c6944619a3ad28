import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pictures import photo

import readme_jax
import readme_jax.jax as rj
from benchmarks.forger import plant, steal
from readme_jax.keys.lists import keyring_of
from readme_jax.robust.claim import layout, ldpc, version2
from readme_jax.robust.claim import message as claim
from readme_jax.robust.claim.ldpc import CLAIM_CODE, HALF_RATE_CODE, message_length

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.sampled_from([CLAIM_CODE, HALF_RATE_CODE]))
def test_the_code_repairs_one_wrong_bit_in_eight(seed, code):
    random = np.random.default_rng(seed)
    message = random.random(message_length(code)) < 0.5
    sent = 2.0 * np.asarray(ldpc.encode(message, code)) - 1
    noise = 0.9 if code is CLAIM_CODE else 0.8
    received = (sent + random.normal(0, noise, sent.shape)).astype(np.float32)
    assert np.mean(np.sign(received) != sent) > 0.08
    with jax.numpy_dtype_promotion("strict"):
        found, valid = rj.ldpc_decode(2 * received / noise**2, code)
    assert valid and np.array_equal(found, message)
    found, valid = ldpc.decode(2 * received / noise**2, code)
    assert valid and np.array_equal(found, message)


@given(seeds, st.integers(0, 32), st.booleans())
def test_half_of_the_picture_may_be_missing(seed, start, across):
    message = np.random.default_rng(seed).random(1536) < 0.5
    cells = np.where(layout.spread(np.asarray(ldpc.encode(message))), 8, -8).astype(np.float32)
    (cells.T if across else cells)[start : start + 32] = 0
    found, valid = ldpc.decode(layout.gather(cells))
    assert valid and np.array_equal(found, message)


def test_noise_and_silence_are_no_codeword(random):
    assert not ldpc.decode(random.normal(0, 2, 3968).astype(np.float32))[1]
    assert not ldpc.decode(np.zeros(3968, np.float32))[1]
    with pytest.raises(ValueError, match="3968"):
        ldpc.decode(np.zeros(4096))


@given(st.integers(8, 11), st.binary(min_size=127, max_size=127))
def test_every_bit_of_a_claim_means_something(first, rest):
    body = bytes([first]) + rest
    parsed = claim.unpack(body)
    has_size = all(divmod(int.from_bytes(body[9:14]) % 2**36, 2**18))
    assert (parsed and version2.pack(parsed)) == (body if has_size else None)


@given(st.binary(max_size=200))
def test_other_versions_and_lengths_are_not_parsed(body):
    assert claim.unpack(body[:127]) is None
    assert claim.unpack((b"\xf0" + body).ljust(128, b"\1")[:128]) is None


def test_no_bit_of_a_message_can_be_changed(robust, signed_small):
    bits, keys = steal(np.asarray(signed_small)), keyring_of(robust.public)
    assert claim.unpack(claim.open_message(bits, keys)[0]).size == signed_small.size
    for place in range(len(bits)):
        assert claim.open_message(bits ^ (np.arange(len(bits)) == place), keys) is None


def message_of(body, signed, key):
    return np.unpackbits(np.frombuffer(body + key.sign(signed), np.uint8)) == 1


def test_a_signature_made_for_another_purpose_is_no_claim(robust, signed_small):
    body = np.packbits(steal(np.asarray(signed_small))).tobytes()[:128]
    assert claim.open_message(message_of(body, body, robust.key), keyring_of(robust.public)) is None


def test_a_later_version_from_the_right_key_asks_for_a_newer_release(robust, signed_small):
    body = bytes([9 << 2]) + np.packbits(steal(np.asarray(signed_small))).tobytes()[1:128]
    later = plant(message_of(body, claim.CONTEXT + body, robust.key), np.asarray(photo()))
    result = robust.verify(later)
    assert (result.verdict, result.key_id) == ("unknown_key", None)
    assert "newer release" in result.notes[0]
    assert readme_jax.verify(later, readme_jax.generate_key().public_key()).notes == ()
