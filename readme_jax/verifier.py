"""Verifying a picture against one or more public keys."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from readme_jax.errors import PictureError, ReadmeError, naming
from readme_jax.files.codec import decode, read_picture_file
from readme_jax.files.images import to_picture
from readme_jax.files.storage import StrPath
from readme_jax.files.viewers import viewers_differ
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View, averaged_first, view_of
from readme_jax.interface import load_scheme
from readme_jax.keys.lists import Keys, keyring_of
from readme_jax.networks.device import Device
from readme_jax.networks.weights import read_manifest
from readme_jax.options import VerifyOptions
from readme_jax.records.checker import RecordChecker
from readme_jax.results import Basis, Verification
from readme_jax.schemes import SCHEMES
from readme_jax.verdict.findings import Evidence, Finding, Unvouched
from readme_jax.verdict.policy import Observation, log
from readme_jax.verdict.result import result_of, unvouched_result

HIDDEN_COLOUR = "the colours under its transparent pixels are not vouched for"
FAVOUR = ("no_signature", "unknown_key", "altered", "partial", "verified")  # from the least


class Verifier:
    """Verifies many pictures with the models loaded once. Threads may share one.

    Args:
        keys: a public key, or the path of a key, list or folder of them; or several of those.
        quick: read the mark only where it should be, with no search for crops, turns or borders.
        require: the weakest basis on which a picture is `verified`; below it, it is `partial`.
        records: a store's folder or URL, in which to look for each picture's record. A record
            inside a file is always used.
        model: a model folder, used in place of the shipped one for the scheme that it serves.
        device: `auto`, `cpu` or `cuda`.
        threads: for each network on the CPU; all cores by default.

    Attributes:
        device: where the networks run, `cpu` or `cuda`.
    """

    def __init__(
        self,
        keys: Keys,
        *,
        quick: bool = False,
        require: Basis | str = Basis.SUMMARY,
        records: StrPath | None = None,
        model: StrPath | None = None,
        device: Device = "auto",
        threads: int | None = None,
    ) -> None:
        self.options = VerifyOptions.among(locals())
        self._quick, self._required, self._keys = quick, self.options.require, keyring_of(keys)
        self._records = RecordChecker(self._keys, self.options.records)
        wanted = self._keys.by_scheme
        served = None if model is None else read_manifest(Path(model)).get("scheme")
        if model is not None and len(wanted) > 1 and served not in wanted:
            raise ReadmeError(f"the manifest in {model} must name a scheme: {' or '.join(SCHEMES)}")
        self._schemes = {
            name: load_scheme(
                name, model if name == served or len(wanted) == 1 else None, device, threads
            )
            for name in SCHEMES
            if name in wanted
        }
        devices = {scheme.backbone.device for scheme in self._schemes.values()}
        self.device = "cuda" if "cuda" in devices else "cpu"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process has the same keys, and loads its own models."""
        return partial(Verifier, **self.options.chosen()), (self._keys,)

    def verify(self, image: Any, *, name: str = "the image") -> Verification:
        """Takes a path, a file's bytes, a Pillow image or an array.

        Args:
            name: what an error calls a picture that has no path.

        Raises:
            ReadmeError: if it is not a picture that can be read.
        """
        is_path = isinstance(image, str | os.PathLike)
        with naming(image if is_path else name, PictureError):
            log.debug("verifying %s", image if is_path else name)
            data = read_picture_file(Path(image)) if is_path else image
            if isinstance(data, bytes | bytearray | memoryview):
                data = bytes(data)
                return self._verify_picture(decode(data), data)
            return self._verify_picture(to_picture(image))

    def _verify_picture(self, picture: Picture, data: bytes | None = None) -> Verification:
        view = view_of(picture)
        result = self._verify_view(picture, view, data)
        if not result and (older := averaged_first(picture, view)):
            log.debug("trying the view that versions up to 0.2 signed")
            second = self._verify_view(picture, older, data)
            # It can only speak for the picture, or find a mark that the true view does not show.
            return max(result, second, key=lambda each: FAVOUR.index(each.verdict))
        return result

    def _verify_view(self, picture: Picture, view: View, data: bytes | None) -> Verification:
        found: Evidence | Unvouched
        unvouched, marked_by = Unvouched(), None
        for name, scheme in self._schemes.items():
            found = scheme.examine(view, self._keys, self._quick)
            if isinstance(found, Evidence):
                return self._result(
                    self._records.with_record(found, picture, view, data), picture, view
                )
            if found.marked or (found.notes and not unvouched.marked):
                unvouched, marked_by = found, name
        found = (
            unvouched if unvouched.marked else self._records.by_look(unvouched, picture, view, data)
        )
        if isinstance(found, Evidence):
            return self._result(found, picture, view)
        return unvouched_result(found, marked_by)

    def _result(self, evidence: Evidence, picture: Picture, view: View) -> Verification:
        findings = list(evidence.findings)
        if picture.mirror_ignored:
            findings.append(Finding(Observation.MIRROR_IGNORED))
        if picture.disputed or view.disputed or viewers_differ(picture, view.full):
            findings.append(Finding(Observation.VIEWERS_DIFFER))
        evidence = replace(evidence, findings=tuple(findings))
        hidden = (HIDDEN_COLOUR,) if view.full.hides_colour else ()
        return result_of(evidence, self._keys, self._required, picture.unchecked + hidden)


def verify(image: Any, keys: Keys) -> Verification:
    """`Verifier(keys).verify(image)`."""
    return Verifier(keys).verify(image)
