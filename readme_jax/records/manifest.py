"""Writing a record as a C2PA manifest. Only this module needs the `c2pa` extra."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import c2pa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from readme_jax.errors import Refusal, reason
from readme_jax.files.names import format_of
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.boxes import Damaged, manifests_in
from readme_jax.records.embedded import embedded_in
from readme_jax.records.record import (
    ASSERTIONS,
    LABEL,
    WORDS,
    Statement,
    assertion_of,
    parents_hash,
    words_of,
)
from readme_jax.sources import SOURCE_TYPES

# Settings that keep the C2PA library off the network. By default it fetches any URL that an
# input's metadata names.
OFFLINE = {
    "verify": {"remote_manifest_fetch": False, "ocsp_fetch": False},
    "core": {"allowed_network_hosts": [], "decode_identity_assertions": False},
    "builder": {"thumbnail": {"enabled": False}},
}
PARENT = {"relationship": "parentOf", "label": "parent", "title": "The input"}
OLDER_INGREDIENTS = ("c2pa.ingredient", "c2pa.ingredient.v2")
THUMBNAILS_DROPPED = (
    "the input's C2PA manifest is kept as the record's parent, without its thumbnails"
)
THUMBNAILS_KEPT = (
    "the input's C2PA manifest is kept as the record's parent, with thumbnails that may show what "
    "was cropped away; --strip drops it"
)


class Written(NamedTuple):
    """The result of writing a manifest."""

    store: bytes  # the manifest store: any parents' manifests, and then the new one
    file: bytes  # the signed picture's file, with the store inside if it was to be embedded
    has_parent: bool = False
    notices: tuple[str, ...] = ()


class ManifestWriter:
    """Signs C2PA manifests with one key and its PEM certificate chain."""

    def __init__(self, key: Ed25519PrivateKey, chain: str) -> None:
        self._key, self._chain = key, chain
        self._generator = {"name": "readme-jax"}
        with suppress(PackageNotFoundError):
            self._generator["version"] = version("readme-jax")

    def write(
        self, statement: Statement, reference: bytes, file: bytes, embed: bool, source: bytes | None
    ) -> Written:
        """Builds and signs the manifest for a signed picture.

        Args:
            reference: The small JPEG copy of the picture, stored as the manifest's thumbnail.
            file: The signed picture's file.
            embed: Whether to put the manifest inside that file.
            source: The input file, if known. A manifest in it becomes the new one's parent, with
                its thumbnails redacted where possible. A damaged one is ignored.
        """
        if source and (parent := embedded_in(source)):
            pictures = _redaction_targets(parent.store)
            for redactions in (pictures, []) if pictures else ([],):
                with suppress(c2pa.C2paError, Damaged):
                    # Our signed statement must hold the hash of the input's manifests, but the C2PA
                    # library rewrites them as it signs. So sign once as a trial, and hash the
                    # rewritten manifests.
                    trial, _ = self._sign(
                        statement, reference, reference, False, source, redactions
                    )
                    if parents := parents_hash(trial):
                        said = replace(statement, parents_hash=parents)
                        store, signed = self._sign(said, reference, file, embed, source, redactions)
                        return Written(store, signed, True, _notices(store, redactions))
        try:
            return Written(*self._sign(statement, reference, file, embed, None, []))
        except c2pa.C2paError as error:
            raise Refusal(f"cannot be given a C2PA manifest: {reason(error)}") from None

    def _sign(
        self,
        statement: Statement,
        reference: bytes,
        file: bytes,
        embed: bool,
        parent: bytes | None,
        redactions: list[str],
    ) -> tuple[bytes, bytes]:
        """Runs the C2PA library once, and returns the manifest store and the resulting file.

        `parent` is a file whose manifest becomes an ingredient, and `redactions` lists the URIs of
        the assertions to remove from that.
        """
        actions = _actions(statement, bool(parent))
        definition = {
            "claim_generator_info": [self._generator],
            "thumbnail": {"format": "image/jpeg", "identifier": "reference"},
            "assertions": self._assertions(statement, actions),
            "ingredients": [PARENT] if not parent and actions[0]["action"] == "c2pa.opened" else [],
            "redactions": redactions or None,
        }
        output = io.BytesIO()
        with (
            _signer_for(self._key, self._chain) as signer,
            # A new context each time, because a cached one is invalid in a forked process.
            c2pa.Context.from_dict(OFFLINE) as context,
            c2pa.Builder(definition, context) as builder,
        ):
            builder.add_resource("reference", io.BytesIO(reference))
            if parent:
                builder.add_ingredient(PARENT, _media_type(parent), io.BytesIO(parent))
            if not embed:
                builder.set_no_embed()
            store = builder.sign(signer, _media_type(file), io.BytesIO(file), output)
        return store, output.getvalue() if embed else file

    def _assertions(self, statement: Statement, actions: list[Any]) -> list[dict[str, Any]]:
        """Returns the assertions: actions, soft bindings, our statement, and the user's text."""
        assertions: list[dict[str, Any]] = [{"label": "c2pa.actions", "data": {"actions": actions}}]
        for algorithm, value in ((MARK, statement.mark_id), (FINGERPRINT, statement.fingerprint)):
            binding = {
                "alg": algorithm,
                "blocks": [{"scope": {}, "value": [*bytes.fromhex(value)]}],
            }
            assertions.append({"label": "c2pa.soft-binding", "data": binding})
        ours = {"label": LABEL, "kind": "Json", "data": assertion_of(statement, self._key)}
        assertions = [{**assertion, "created": True} for assertion in (*assertions, ours)]
        if words := words_of(statement):
            # Not marked as created, since C2PA classes text that a person typed as "gathered".
            assertions.append({"label": WORDS, "kind": "Json", "data": words})
        return assertions


@contextmanager
def _signer_for(key: Ed25519PrivateKey, chain: str) -> Iterator[Any]:
    """Yields a C2PA signer that signs with `key`, and re-raises any exception from the key.

    The library swallows whatever its callback raises, and its own error would blame the picture.
    """
    failures: list[BaseException] = []

    def sign(data: bytes) -> bytes:
        try:
            return key.sign(data)
        except BaseException as failure:  # includes Ctrl-C while a hardware key awaits a touch
            failures.append(failure)
            return b""

    try:
        with c2pa.Signer.from_callback(sign, c2pa.C2paSigningAlg.ED25519, chain) as signer:
            yield signer
    finally:
        if failures:
            raise failures[0]


def _actions(statement: Statement, has_parent: bool) -> list[dict[str, Any]]:
    """Returns the C2PA actions that describe the picture's origin and its watermarking.

    The first is `c2pa.created` only if the signer said that the picture was captured or generated,
    and the input had no manifest. Otherwise it is `c2pa.opened`. The source type, and the name of
    any AI tool that made the picture, go on an action, because other tools look for them there.

    No `c2pa.redacted` action is written, although C2PA recommends one. encypher-c2pa 1.7 cannot
    resolve one that points into a parent, and calls the file invalid.
    """
    source, is_edit = statement.full_source, statement.full_source in ("edited", "ai-edited")
    actions: list[dict[str, Any]] = [{"action": "c2pa.created"}]
    if has_parent or is_edit or source is None:
        actions = [{"action": "c2pa.opened", "parameters": {"ingredientIds": [PARENT["label"]]}}]
    if is_edit:
        actions.append({"action": "c2pa.edited"})
    if source:
        actions[-1]["digitalSourceType"] = SOURCE_TYPES[source]
    if statement.generator:
        actions[-1]["softwareAgent"] = {"name": statement.generator}
        if statement.generator_version:
            actions[-1]["softwareAgent"]["version"] = statement.generator_version
    return [*actions, {"action": "c2pa.watermarked.bound"}]


def _redaction_targets(store: bytes) -> list[str]:
    """Returns the URIs of the assertions in a parent store that could reveal an earlier picture.

    Those are its thumbnails, and this library's own statements, which describe a picture. A
    manifest that a version 1 or 2 ingredient cites is skipped: the ingredient holds a hash of the
    whole manifest, which a redaction would break.
    """
    with suppress(Damaged):
        stores = {m.label: m.children().get(ASSERTIONS) for m in manifests_in(store)}
        held = {label: found.children() for label, found in stores.items() if found}
        citations = [
            assertion.content(b"cbor")
            for assertions in held.values()
            for label, assertion in assertions.items()
            if label.partition("__")[0] in OLDER_INGREDIENTS
        ]
        return [
            f"self#jumbf=/c2pa/{manifest}/{ASSERTIONS}/{label}"
            for manifest, assertions in held.items()
            if not any(manifest.encode() in citation for citation in citations)
            for label, assertion in assertions.items()
            if label == LABEL or (label.startswith("c2pa.thumbnail") and assertion.holds_a_file())
        ]
    return []


def _notices(store: bytes, redactions: list[str]) -> tuple[str, ...]:
    """Returns the notice for the user on whether the parents' thumbnails were kept or dropped.

    It is empty if the parents had none.
    """
    for manifest in manifests_in(store)[1:]:
        parts = manifest.children()
        hidden = ASSERTIONS not in parts or "c2pa.databoxes" in parts
        if hidden or any(each.holds_a_file() for each in parts[ASSERTIONS].children().values()):
            return (THUMBNAILS_KEPT,)
    return (THUMBNAILS_DROPPED,) if redactions else ()


def _media_type(data: bytes) -> str:
    """Returns the MIME type of a picture file, from its first bytes."""
    return f"image/{format_of(data[:64]).lower()}"
