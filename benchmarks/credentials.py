"""Other people's C2PA tools, all offline: two validators, another signer, and a forger."""

import io
import json
import os
import tempfile
from datetime import UTC, datetime, timedelta
from typing import Any
from unittest import mock

import c2pa
import encypher_c2pa
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from readme_jax.files.names import format_of
from readme_jax.hashing import sha256
from readme_jax.records.boxes import manifests_in
from readme_jax.records.certificate import own_certificate
from readme_jax.records.embedded import embedded_in
from readme_jax.records.manifest import OFFLINE
from readme_jax.records.record import ASSERTIONS, LABEL, THUMBNAIL, WORDS
from readme_jax.sources import SOURCE_TYPES

CREATED = {"actions": [{"action": "c2pa.created", "digitalSourceType": SOURCE_TYPES["capture"]}]}


def media_type(data: bytes) -> str:
    return f"image/{format_of(data[:64]).lower()}"


def read_by_c2pa(data: bytes, anchor: str, store: bytes | None = None) -> dict[str, Any]:
    """c2pa-python's report on a file, or on a file and the `store` that is kept apart from it."""
    context = c2pa.Context.from_dict(OFFLINE | {"trust": {"trust_anchors": anchor}})
    with c2pa.Reader(media_type(data), io.BytesIO(data), store, context) as reader:
        return json.loads(reader.json())


def read_by_encypher(data: bytes, anchor: str) -> dict[str, Any]:
    """It would save the choice of no telemetry among the user's own settings."""
    with (
        tempfile.TemporaryDirectory() as home,
        mock.patch.dict(os.environ, HOME=home, XDG_CONFIG_HOME=home),
    ):
        trust: dict[str, Any] = {"trust_pem": anchor, "no_default_trust": True}
        report = encypher_c2pa.verify(
            data, media_type(data), telemetry=False, online=False, **trust
        )
    return dict(report)


def accepted(data: bytes, anchor: str) -> tuple[bool, bool]:
    """Whether each validator finds the file whole, and its signer trusted."""
    second = read_by_encypher(data, anchor)
    return (
        read_by_c2pa(data, anchor)["validation_state"] == "Trusted",
        second["validation_state"] == "Trusted" and not second["validation_results"]["failure"],
    )


def signed_by_a_stranger(
    data: bytes,
    thumbnail: bytes | None = None,
    assertions: tuple[dict[str, Any], ...] = (),
    key: Ed25519PrivateKey | None = None,
) -> bytes:
    key, output = key or Ed25519PrivateKey.generate(), io.BytesIO()
    definition: dict[str, Any] = {
        "claim_generator_info": [{"name": "a stranger's camera"}],
        "assertions": [{"label": "c2pa.actions", "data": CREATED, "created": True}, *assertions],
    }
    if thumbnail:
        definition["thumbnail"] = {"format": "image/jpeg", "identifier": "thumbnail"}
    algorithm = c2pa.C2paSigningAlg.ED25519
    with (
        c2pa.Signer.from_callback(key.sign, algorithm, own_certificate(key)) as signer,
        c2pa.Builder(definition, c2pa.Context.from_dict(OFFLINE)) as builder,
    ):
        if thumbnail:
            builder.add_resource("thumbnail", io.BytesIO(thumbnail))
        builder.sign(signer, media_type(data), io.BytesIO(data), output)
    return output.getvalue()


def store_in(data: bytes) -> bytes:
    embedded = embedded_in(data)
    assert embedded
    return embedded.store


def without_manifest(data: bytes) -> bytes:
    embedded = embedded_in(data)
    assert embedded and embedded.rest
    return b"".join(embedded.rest)


def reference_in(store: bytes) -> bytes:
    return manifests_in(store)[0].child(ASSERTIONS).child(THUMBNAIL).content(b"bidb")


def rewrapped(store: bytes, data: bytes, wider: bool = False, **signer: Any) -> bytes:
    """The record in `store`, inside a forger's own manifest for the file `data`.

    With `wider`, that manifest's hash leaves out all but the file's first two bytes.
    """
    boxes = manifests_in(store)[0].child(ASSERTIONS).children()
    copied = tuple(
        {"label": label, "kind": "Json", "data": json.loads(boxes[label].content(b"json"))}
        for label in (LABEL, WORDS)
        if label in boxes
    )
    result = signed_by_a_stranger(data, reference_in(store), copied, **signer)
    if not wider:
        return result
    for _ in range(2):  # the exclusion's length is part of the length that it gives
        binding = {
            "exclusions": [{"start": 2, "length": len(result) - 2}],
            "alg": "sha256",
            "hash": [*sha256(data[:2])],
            "pad": [],
            "name": "nearly all",
        }
        hard = {"label": "c2pa.hash.data", "data": binding, "created": True}
        result = signed_by_a_stranger(data, reference_in(store), (*copied, hard), **signer)
    return result


def certificate_for(key: Ed25519PrivateKey, name: str, lasting: timedelta) -> str:
    """As the key's own, but with a name and an end."""
    own = x509.load_pem_x509_certificate(own_certificate(key).encode())
    named = x509.Name.from_rfc4514_string(f"CN={name},O={name}")
    first, last = own.not_valid_before_utc, datetime.now(UTC) + lasting
    builder = x509.CertificateBuilder(
        named, named, key.public_key(), 1, first, last, list(own.extensions)
    )
    return builder.sign(key, None).public_bytes(Encoding.PEM).decode()
