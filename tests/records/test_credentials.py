"""Making records: what other C2PA tools see, parents, certificates, and what is refused."""

import io
import subprocess
import sys
from base64 import b64decode
from datetime import timedelta

import c2pa
import cbor2
import numpy as np
import pytest
from conftest import ROOT
from pictures import photo, stored
from PIL import Image

import readme_jax
import readme_jax.jax
from benchmarks.credentials import (
    accepted,
    certificate_for,
    read_by_c2pa,
    signed_by_a_stranger,
    store_in,
    without_manifest,
)
from readme_jax import ReadmeError, Signer
from readme_jax.files import losses
from readme_jax.keys.files import private_pem
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.boxes import manifests_in
from readme_jax.records.certificate import own_certificate
from readme_jax.records.manifest import OFFLINE
from readme_jax.sources import SOURCE_TYPES

CAT = stored(photo("chelsea"), "JPEG", quality=92)
THUMBNAIL = stored(photo("rocket", (64, 48)), "JPEG")
DAY = timedelta(days=1)


@pytest.fixture(scope="module")
def signer(robust):
    return Signer(robust.key, c2pa=True, source="generated", threads=1)


def active(data, robust, store=None):
    report = read_by_c2pa(data, own_certificate(robust.key), store)
    assert report["validation_state"] == "Trusted"
    return report["manifests"][report["active_manifest"]]


@pytest.mark.parametrize("name", ["jpeg", "png", "webp"])
def test_two_validators_accept_the_output(signer, robust, name):
    data = signer.sign_bytes(CAT, format=name).data
    assert accepted(data, own_certificate(robust.key)) == (True, True)
    assert accepted(data, own_certificate(readme_jax.generate_key())) == (False, False)
    assert robust.verify(data).basis == "exact"


@pytest.mark.parametrize("name", ["tiff", "avif"])
def test_other_formats_hold_a_record_but_are_not_exact(signer, robust, name):
    data = signer.sign_bytes(CAT, format=name).data
    result = robust.verify(data)
    assert active(data, robust) and (result.verdict, result.basis) == ("verified", "record")


def test_the_words_are_under_the_standards_own_terms(recorded, robust):
    assertions = active(recorded.data, robust)["assertions"]
    said = {each["label"]: each["data"] for each in assertions}
    assert said["cawg.metadata"]["dc:creator"] == [recorded.creator]
    assert said["cawg.metadata"]["dc:description"] == recorded.caption
    created, marked = said["c2pa.actions.v2"]["actions"]
    assert created["digitalSourceType"].endswith("/digitalCapture")
    assert (created["action"], marked["action"]) == ("c2pa.created", "c2pa.watermarked.bound")
    bindings = {
        each["data"]["alg"]: each["data"]["blocks"][0]["value"]
        for each in assertions
        if each["label"].startswith("c2pa.soft-binding")
    }
    assert b64decode(bindings[MARK]).hex() == recorded.result.mark_id and FINGERPRINT in bindings
    assert recorded.result.record.read_bytes() == store_in(recorded.data)


def test_a_record_in_a_store_alone_leaves_the_file_bare_and_exact(robust, tmp_path):
    signed = Signer(robust.key, records=tmp_path / "new").sign_bytes(CAT)
    assert b"c2pa" not in signed.data and active(signed.data, robust, signed.record.read_bytes())
    result = readme_jax.Verifier(robust.public, records=tmp_path / "new").verify(signed.data)
    assert result.basis == "exact"


def test_the_file_without_its_manifest_is_exact_by_the_store(recorded):
    assert recorded.verify(without_manifest(recorded.data)).basis == "exact"


def test_an_inputs_manifest_becomes_the_parent_without_its_thumbnail(signer, robust):
    credited = signed_by_a_stranger(CAT, THUMBNAIL)
    signed = signer.sign_bytes(credited)
    (parent,) = active(signed.data, robust)["ingredients"]
    assert parent["relationship"] == "parentOf" and parent["active_manifest"].encode() in credited
    assert THUMBNAIL in credited and THUMBNAIL not in signed.data
    (notice,) = (notice for notice in signed.notices if "C2PA" in notice)
    assert "without its thumbnails" in notice
    assert accepted(signed.data, own_certificate(robust.key)) == (True, True)
    assert robust.verify(signed.data).basis == "exact"
    assert b"stranger" not in signer.sign_bytes(credited, strip=True).data


def actions_of(data, robust):
    assertions = active(data, robust)["assertions"]
    return next(a["data"]["actions"] for a in assertions if a["label"] == "c2pa.actions.v2")


@pytest.mark.parametrize("source", SOURCE_TYPES)
def test_the_source_is_on_an_action_with_or_without_a_parent(signer, robust, source):
    for original in (CAT, signed_by_a_stranger(CAT)):
        data = signer.with_options(source=source).sign_bytes(original).data
        said = [action.get("digitalSourceType") for action in actions_of(data, robust)]
        assert [*filter(None, said)] == [SOURCE_TYPES[source]]
        assert accepted(data, own_certificate(robust.key)) == (True, True)


def test_each_redaction_is_listed_in_the_claim(signer, robust):
    once = signer.sign_bytes(signed_by_a_stranger(CAT, THUMBNAIL)).data
    for data, count in ((once, 1), (signer.sign_bytes(once).data, 2)):
        claim = cbor2.loads(manifests_in(store_in(data))[0].child("c2pa.claim.v2").content(b"cbor"))
        assert len(claim["redacted_assertions"]) == count
        assert accepted(data, own_certificate(robust.key)) == (True, True)
        assert robust.verify(data).basis == "exact"


def by_an_older_tool(data, key, thumbnail, parent=None):
    """Signs with a claim of version 1, whose ingredient holds the hash of its parent's manifest."""
    definition = {
        "claim_version": 1,
        "claim_generator_info": [{"name": "an older tool"}],
        "thumbnail": {"format": "image/jpeg", "identifier": "thumbnail"},
    }
    algorithm, output = c2pa.C2paSigningAlg.ED25519, io.BytesIO()
    with (
        c2pa.Signer.from_callback(key.sign, algorithm, own_certificate(key)) as signer,
        c2pa.Builder(definition, c2pa.Context.from_dict(OFFLINE)) as builder,
    ):
        builder.add_resource("thumbnail", io.BytesIO(thumbnail))
        if parent:
            ingredient = {"relationship": "parentOf", "title": "parent"}
            builder.add_ingredient(ingredient, "image/jpeg", io.BytesIO(parent))
        builder.sign(signer, "image/jpeg", io.BytesIO(data), output)
    return output.getvalue()


def test_a_manifest_that_an_older_ingredient_hashes_is_not_redacted(signer, robust):
    later = stored(photo("coffee", (64, 48)), "JPEG")
    first = by_an_older_tool(CAT, robust.key, THUMBNAIL)
    signed = signer.sign_bytes(by_an_older_tool(CAT, robust.key, later, first))
    assert manifests_in(store_in(signed.data))[-1] == manifests_in(store_in(first))[0]
    assert later not in store_in(signed.data)
    assert any("with thumbnails" in notice for notice in signed.notices)
    assert accepted(signed.data, own_certificate(robust.key)) == (True, True)
    assert robust.verify(signed.data).basis == "exact"


def test_a_parent_whose_own_hash_is_broken_leaves_no_thumbnail_unmentioned(signer, robust):
    credited = signed_by_a_stranger(CAT, THUMBNAIL)
    signed = signer.sign_bytes(credited + b"a trailer")
    assert (THUMBNAIL in store_in(signed.data)) == any("with thumb" in n for n in signed.notices)
    assert robust.verify(signed.data).basis == "exact"


def test_a_validator_finds_no_pointer_to_the_inputs_manifest(signer, robust):
    xmp = b"""<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about=""
xmlns:dcterms="http://purl.org/dc/terms/" dcterms:provenance="http://127.0.0.1:9/a.c2pa"/>
</rdf:RDF></x:xmpmeta>"""
    original, anchor = stored(photo("chelsea"), "JPEG", xmp=xmp), own_certificate(robust.key)
    with pytest.raises(c2pa.C2paError, match=r"a\.c2pa"):  # it would fetch that, if it might
        read_by_c2pa(original, anchor)
    plain, recorded = robust.signer.sign_bytes(original), signer.sign_bytes(original)
    with pytest.raises(c2pa.C2paError.ManifestNotFound):
        read_by_c2pa(plain.data, anchor)
    assert accepted(recorded.data, anchor) == (True, True)
    assert losses.C2PA in plain.notices and losses.C2PA in recorded.notices


def test_a_soft_bindings_value_is_an_array_for_as_long_as_the_manual_says_so(recorded):
    assertions = manifests_in(store_in(recorded.data))[0].child("c2pa.assertions")
    (block,) = cbor2.loads(assertions.child("c2pa.soft-binding").content(b"cbor"))["blocks"]
    assert bytes(block["value"]).hex() == recorded.result.mark_id
    admitted = "array of numbers" in (ROOT / "docs/records.md").read_text()
    assert admitted == isinstance(block["value"], list)


def test_a_damaged_parent_is_dropped_with_a_notice(signer, robust):
    damaged = signed_by_a_stranger(CAT).replace(b"jumdc2as", b"lostc2as")
    signed = signer.sign_bytes(damaged)
    assert any("not kept" in notice and "C2PA" in notice for notice in signed.notices)
    assert b"stranger" not in signed.data and robust.verify(signed.data).basis == "exact"


def test_a_users_certificate_is_shown_and_a_key_beside_it_is_not(robust, tmp_path):
    chain = certificate_for(robust.key, "The Daily Example", DAY)
    (path := tmp_path / "chain.pem").write_bytes(chain.encode() + private_pem(robust.key))
    data = Signer(robust.key, c2pa=True, certificate=path).sign_bytes(CAT).data
    assert accepted(data, chain) == (True, True) and b"The Daily Example" in data
    assert b"PRIVATE" not in data and robust.key.private_bytes_raw() not in data


def test_a_certificate_that_cannot_serve_is_refused_at_once(robust, tmp_path):
    chains = {
        "for the signing key": certificate_for(readme_jax.generate_key(), "Another", DAY),
        "valid only from": certificate_for(robust.key, "Old", -DAY),
        "no PEM certificate": "words",
    }
    for message, chain in chains.items():
        (tmp_path / "chain.pem").write_text(chain)
        with pytest.raises(ReadmeError, match=message):
            Signer(robust.key, c2pa=True, certificate=tmp_path / "chain.pem")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"caption": "Words"}, "needs --c2pa or --records"),
        ({"c2pa": True, "caption": "x" * 2001}, "the limit is 2000"),
        ({"c2pa": True, "creator": 7}, "must be text"),
        ({"c2pa": True, "creator": "\udcff"}, "not valid UTF-8"),
        ({"records": "http://127.0.0.1/"}, "can only be looked up"),
        ({"records": ""}, "is empty"),
        ({"records": __file__}, "is not a folder"),
    ],
)
def test_bad_options_are_refused(robust, options, message):
    with pytest.raises(ReadmeError, match=message):
        Signer(robust.key, **options)


def test_an_rsa_key_makes_no_record(paper, tmp_path):
    with pytest.raises(ReadmeError, match="robust"):
        Signer(paper.key, records=tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_arrays_keep_their_records_in_a_store(signer, robust, tmp_path):
    images = np.stack([np.asarray(photo(name, (450, 300))) for name in ("chelsea", "coffee")])
    signed = readme_jax.jax.sign_batch(images, Signer(robust.key, records=tmp_path, creator="Ada"))
    found = readme_jax.jax.verify_batch(
        signed, readme_jax.Verifier(robust.public, records=tmp_path)
    )
    assert [(r.verdict, r.basis, r.record.creator) for r in found] == [
        ("verified", "record", "Ada")
    ] * 2
    with pytest.raises(ReadmeError, match="no file to hold its record"):
        signer.sign(images[0])


def test_the_record_of_a_picture_full_of_grain_stays_small(robust, random, tmp_path):
    grain = random.integers(-40, 40, (900, 1200, 3))
    pixels = (np.asarray(photo("coffee", (1200, 900))) + grain).clip(0, 255).astype(np.uint8)
    signer = Signer(robust.key, records=tmp_path, caption="語" * 2000, creator="語" * 2000)
    signed = signer.sign_bytes(stored(Image.fromarray(pixels)))
    assert signed.record.stat().st_size < 300_000
    copy = Image.open(io.BytesIO(signed.data))
    assert readme_jax.Verifier(robust.public, records=tmp_path).verify(copy).verdict == "verified"


def test_a_record_is_read_without_the_extra_and_signing_asks_for_it(recorded, robust, tmp_path):
    (tmp_path / "a.jpg").write_bytes(recorded.data)
    program = f"""
import sys; sys.modules["c2pa"] = None
import readme_jax
print(readme_jax.verify("a.jpg", {str(robust.public)!r}).basis)
readme_jax.Signer({str(robust.private)!r}, c2pa=True)"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.stdout.strip() == b"exact" and b"`c2pa` extra" in done.stderr
