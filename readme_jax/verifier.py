"""Verifying a picture against one or more public keys."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from readme_jax.backbone import Backbone, load_backbone
from readme_jax.device import Device
from readme_jax.errors import ReadmeError, about
from readme_jax.formats import losses
from readme_jax.formats.codec import decode, read_picture_file
from readme_jax.images import to_picture
from readme_jax.keys import PrivateKey, PublicKey, Scheme, StrPath, load_public_key, scheme_of
from readme_jax.picture import Picture
from readme_jax.results import Verdict, Verification
from readme_jax.view import WORKING_SIDE, view_of
from readme_jax.weights import read_manifest

Keys = PublicKey | StrPath | Iterable[PublicKey | StrPath]


class Verifier:
    """Verifies many pictures with the models loaded once. Threads may share one.

    Args:
        keys: a public key or the path of one, or several of either.
        quick: read the mark only where it should be, with no search for crops, turns or borders.
        model: a model folder, used in place of the shipped one for the scheme that it serves.
        device: `auto`, `cpu` or `cuda`.
        threads: for each network on the CPU; all cores by default.
    """

    def __init__(
        self,
        keys: Keys,
        *,
        quick: bool = False,
        model: StrPath | None = None,
        device: Device = "auto",
        threads: int | None = None,
    ) -> None:
        self._quick = quick
        self._keys: dict[Scheme, list[Any]] = {}
        for key in public_keys(keys):
            self._keys.setdefault(scheme_of(key), []).append(key)
        served = None if model is None else read_manifest(Path(model)).get("scheme")
        self._backbones = {
            scheme: load_backbone(
                scheme, model if scheme == served or len(self._keys) == 1 else None, device, threads
            )
            for scheme in sorted(self._keys, reverse=True)  # robust first: it is far quicker
        }

    def verify(self, image: Any) -> Verification:
        """Takes a path, a file's bytes, a Pillow image or an array.

        Raises:
            ReadmeError: if it is not a picture that can be read.
        """
        is_path = isinstance(image, str | os.PathLike)
        with about(image if is_path else "the image"):
            data = read_picture_file(Path(image)) if is_path else image
            if isinstance(data, bytes | bytearray | memoryview):
                return self._verify_bytes(bytes(data))
            return self._verify_picture(to_picture(image))

    def _verify_bytes(self, data: bytes) -> Verification:
        return self._verify_picture(decode(data, decoding_side(self._keys)))

    def _verify_picture(self, picture: Picture) -> Verification:
        result = Verification(verdict=Verdict.NO_SIGNATURE)
        for scheme, backbone in self._backbones.items():
            found = check(backbone, picture, self._keys[scheme], self._quick)
            if found.key_id and losses.GAIN_MAP in picture.notices:
                return replace(found, notes=(*found.notes, "its HDR gain map is not vouched for"))
            if found.key_id:
                return found
            if found.notes or found.verdict is Verdict.UNKNOWN_KEY:
                result = found
        return result


def verify(image: Any, keys: Keys) -> Verification:
    """`Verifier(keys).verify(image)`."""
    return Verifier(keys).verify(image)


def public_keys(keys: Keys) -> list[PublicKey]:
    several = isinstance(keys, Iterable) and not isinstance(keys, str | bytes)
    given: list[Any] = list(keys) if several else [keys]  # type: ignore[arg-type]
    if not given:
        raise ReadmeError("verifying needs at least one public key")
    if any(isinstance(key, PrivateKey) for key in given):
        raise ReadmeError("verifying needs the public key: pass `key.public_key()`")
    return [load_public_key(k) if isinstance(k, str | os.PathLike) else k for k in given]


def decoding_side(schemes: Iterable[Scheme]) -> float | None:
    """The paper scheme's finer mark needs every pixel."""
    return None if "paper" in schemes else WORKING_SIDE


def check(backbone: Backbone, picture: Picture, keys: list[Any], quick: bool) -> Verification:
    if backbone.scheme == "robust":
        from readme_jax.robust.check import check as check_robust

        return check_robust(backbone, view_of(picture), keys, quick)
    from readme_jax.paper.check import check as check_paper

    return check_paper(backbone, picture, keys)
