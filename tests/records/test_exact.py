"""`exact` accounts for every byte of a file, the unsigned ones around its manifest included."""

import struct
from functools import cache

import cbor2
import pytest
from conftest import FIXED_KEY, ROOT
from pictures import photo, stored

import readme_jax
from benchmarks.credentials import signed_by_a_stranger
from readme_jax.files.formats import jpeg_segments, png_chunks
from readme_jax.keys.lists import keyring_of
from readme_jax.records.boxes import box_bytes, manifests_in
from readme_jax.records.embedded import embedded_in
from readme_jax.records.exact import is_exact
from readme_jax.records.lookup import records_in

VECTORS = ROOT / "tests/vectors/records"
KEYS = keyring_of([FIXED_KEY.public_key(), VECTORS / "records.pub"])


def exact(data):
    embedded = embedded_in(data)
    records = filter(None, records_in(embedded.store, KEYS)) if embedded else ()
    return any(is_exact(record, data, embedded) for record in records)


@cache
def sample(name):
    """A frozen file, or a new one with a parent and a store that needs several JPEG segments."""
    if "." in name:
        return (VECTORS / name).read_bytes()
    source = signed_by_a_stranger(stored(photo("coffee"), "JPEG", quality=92))
    signer = readme_jax.Signer(FIXED_KEY, c2pa=True, caption="Coffee", threads=1)
    return signer.sign_bytes(source, format=name).data


def with_store(data, store):
    """A PNG with another store of the same length, and a right checksum."""
    embedded = embedded_in(data)
    assert store != embedded.store and len(store) == len(embedded.store)
    return (
        data[: embedded.span[0]] + png_chunks.chunk_bytes(b"caBX", store) + data[embedded.span[1] :]
    )


def unhashed_places(data):
    """Every byte of the span that lies in no signed part, with a sample of the long padding."""
    embedded, skipped = embedded_in(data), set()
    manifest, *parents = manifests_in(embedded.store)
    claim = manifest.child("c2pa.claim.v2").content(b"cbor")
    protected = cbor2.loads(manifest.child("c2pa.signature").content(b"cbor")).value[0]
    boxes = (*parents, *manifest.child("c2pa.assertions").children().values())
    for part in (claim, protected, *(bytes(box.body) for box in boxes)):
        for offset in range(0, len(part) - 40, 40):  # a JPEG's segments cut through some
            if (at := data.find(part[offset : offset + 40], embedded.span[0])) >= 0:
                skipped.update(range(at, at + 40))
    start, end = embedded.span
    places = (at for at in range(start, min(end + 1, len(data))) if at not in skipped)
    return [at for at in places if any(data[at - 4 : at + 5]) or at % 499 == 0]


@pytest.mark.parametrize("name", ["embedded.jpg", "parent.webp", "expired.png", "jpeg"])
def test_no_byte_in_or_around_the_store_can_change(name):
    data = sample(name)
    assert exact(data)
    for at in unhashed_places(data):
        changed = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        assert not exact(changed), at
        if name.endswith("png") and (found := embedded_in(changed)):
            assert found.store == embedded_in(data).store or not exact(
                found.rest[0].tobytes()
                + png_chunks.chunk_bytes(b"caBX", found.store)
                + found.rest[1]
            ), at


def test_the_unprotected_header_holds_nothing_but_its_padding():
    data = sample("png")
    store = embedded_in(data).store
    envelope = manifests_in(store)[0].child("c2pa.signature").content(b"cbor")
    protected, header, _, signature = cbor2.loads(envelope).value
    size = len(header["pad"])
    for other in ({"pad": bytes(size - 3), "x": 0}, {"pad": "\0" * size}, {"PAD": bytes(size)}):
        changed = cbor2.dumps(cbor2.CBORTag(18, [protected, other, None, signature]))
        assert not exact(with_store(data, store.replace(envelope, changed)))
    shorter = [protected, {"pad": bytes(size - 9)}, None, signature]
    trailed = cbor2.dumps(cbor2.CBORTag(18, shorter)) + bytes(9)
    assert exact(data) and not exact(with_store(data, store.replace(envelope, trailed)))


def test_the_assertions_cannot_change_places():
    data = sample("png")
    store = embedded_in(data).store
    boxes = manifests_in(store)[0].child("c2pa.assertions").children()
    one, two = (box_bytes(b"jumb", boxes[f"c2pa.soft-binding{n}"].body) for n in ("", "__1"))
    assert not exact(with_store(data, store.replace(one + two, two + one)))


def test_a_jpegs_store_cannot_be_cut_elsewhere():
    data = sample("jpeg")
    first, second, *_ = (
        s for s in jpeg_segments.header_of(data) if s.marker == jpeg_segments.APP11
    )
    bodies = first.body[:-1], second.body[:16] + first.body[-1:] + second.body[16:]
    segments = b"".join(b"\xff\xeb" + struct.pack(">H", len(body) + 2) + body for body in bodies)
    changed = data[: first.start] + segments + data[second.end :]
    assert embedded_in(changed).store == embedded_in(data).store and not exact(changed)


def test_a_webps_pad_byte_is_zero_and_is_there():
    data = sample("parent.webp")
    assert len(embedded_in(data).store) % 2 and embedded_in(data).span[1] == len(data) - 1
    assert not exact(data[:-1] + b"x") and not exact(data[:-1])


def test_the_verifier_says_record_for_words_in_the_padding_or_a_broken_checksum(robust):
    data = sample("png")
    store, end = embedded_in(data).store, embedded_in(data).span[1]
    at = store.rindex(bytes(2000))
    written = with_store(data, store[:at] + b"hello" + store[at + 5 :])
    broken = data[: end - 1] + bytes([data[end - 1] ^ 1]) + data[end:]
    found = [robust.verify(each).basis for each in (data, written, broken)]
    assert found == ["exact", "record", "record"]
