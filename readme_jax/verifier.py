"""Verifying a picture against one or more public keys."""

import os
from functools import partial
from pathlib import Path
from typing import Any, Literal

from readme_jax.errors import PictureError, ReadmeError, naming
from readme_jax.explain import log
from readme_jax.files.codec import decode, read_picture_file
from readme_jax.files.images import to_picture
from readme_jax.files.storage import StrPath
from readme_jax.interface import Scheme, load_scheme
from readme_jax.keys.keyring import Keyring
from readme_jax.keys.lists import Keys, keyring_of
from readme_jax.networks.device import Device
from readme_jax.networks.weights import read_manifest
from readme_jax.options import VerifyOptions
from readme_jax.records.lookup import lookup_in
from readme_jax.results import Basis, Verification
from readme_jax.schemes import SCHEMES
from readme_jax.tracing.tracer import Tracer
from readme_jax.verifying.flow import verify_picture
from readme_jax.verifying.recover import Search


class Verifier:
    """Verifies many pictures with the models loaded once. Threads may share one.

    Args:
        keys: a public key, or the path of a key, list or folder of them; or several of those.
        quick: look for the watermark only in its original position, with no search for crops, turns
            or borders.
        require: the weakest comparison that may give the verdict `verified`. A picture that passes
            only a weaker one is `partial`.
        records: a store's folder or URL, in which to look for each picture's record. A record
            inside a file is always used.
        index: the landmark index with which to trace pieces of pictures, if it is not
            `landmarks.sqlite` in the store's folder. False turns tracing off.
        model: a model folder, used in place of the shipped one for the scheme that it serves.
        device: `auto`, `cpu` or `cuda`.
        threads: how many CPU threads each network uses; all cores by default.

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
        index: StrPath | Literal[False] | None = None,
        model: StrPath | None = None,
        device: Device = "auto",
        threads: int | None = None,
    ) -> None:
        self.options = VerifyOptions.among(locals())
        keyring, store = keyring_of(keys), self.options.records
        lookup = None if store is None else lookup_in(store)
        schemes = _schemes_for(keyring, self.options)
        self._search = Search(
            keyring,
            schemes,
            lookup,
            _tracer_for(keyring, schemes, self.options),
            quick=quick,
            traces=not quick and self.options.index is not False,
        )
        self.device = "cuda" if any(each.backbone.device == "cuda" for each in schemes) else "cpu"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the keys and the options. The copy loads its own models."""
        return partial(Verifier, **self.options.chosen()), (self._search.keys,)

    def verify(self, image: Any, *, name: str = "the image") -> Verification:
        """Verifies a picture, given as a path, a file's bytes, a Pillow image or an array.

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
                file = bytes(data)
                return verify_picture(decode(file), file, self._search, self.options.require)
            return verify_picture(to_picture(image), None, self._search, self.options.require)


def _tracer_for(
    keys: Keyring, schemes: list[Scheme[Any, Any]], options: VerifyOptions
) -> Tracer | None:
    """Builds the `Tracer`, which matches damaged watermarks to records.

    Returns None if none of the keys belongs to a scheme that makes records.
    """
    scheme = next((each for each in schemes if each.makes_records), None)
    if scheme is None:
        return None
    return Tracer(options.records, options.index or None, keys, scheme.backbone)


def _schemes_for(keys: Keyring, options: VerifyOptions) -> list[Scheme[Any, Any]]:
    """Loads each scheme that one of the keys belongs to.

    A model that the user gave is used for the scheme that its manifest names, or for the only
    scheme.
    """
    names, model = [name for name in SCHEMES if name in keys.by_scheme], options.model
    served = None if model is None else read_manifest(Path(model)).get("scheme")
    if len(names) == 1:
        served = names[0]
    if model is not None and served not in names:
        raise ReadmeError(f"the manifest in {model} must name a scheme: {' or '.join(SCHEMES)}")
    return [
        load_scheme(name, model if name == served else None, options.device, options.threads)
        for name in names
    ]


def verify(image: Any, keys: Keys) -> Verification:
    """Verifies one image. It is short for `Verifier(keys).verify(image)`."""
    return Verifier(keys).verify(image)
