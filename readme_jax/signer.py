"""Signing a picture in memory or a file."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from readme_jax.backbone import load_backbone
from readme_jax.device import Device
from readme_jax.errors import ReadmeError, Refusal, about
from readme_jax.formats.codec import conform, decode, encode, read_picture_file
from readme_jax.formats.names import format_named
from readme_jax.images import like, to_picture
from readme_jax.keys import PrivateKey, PublicKey, StrPath, key_id, load_private_key, scheme_of
from readme_jax.limits import MIN_SIDE
from readme_jax.marking import psnr
from readme_jax.picture import Picture
from readme_jax.results import SignedFile
from readme_jax.storage import same_file, write_file
from readme_jax.verifier import check, decoding_side

ImageT = TypeVar("ImageT")
Strength = Literal["normal", "strong"]


class Signer:
    """Signs many pictures with the models loaded once. Threads may share one.

    Whatever it returns or writes has been verified first.

    Args:
        key: a private key or the path of one. Ed25519 picks `robust`, and RSA-2048 `paper`.
        strength: `strong` survives harsher platforms, and may be visible in a clear sky.
        keep_size: keep the `paper` scheme from resizing to 1024×1024. `robust` never resizes.
        model: a model folder, used in place of the shipped one.
        device: `auto`, `cpu` or `cuda`.
        threads: for each network on the CPU; all cores by default.
    """

    def __init__(
        self,
        key: PrivateKey | StrPath,
        *,
        strength: Strength = "normal",
        keep_size: bool = False,
        model: StrPath | None = None,
        device: Device = "auto",
        threads: int | None = None,
    ) -> None:
        self._key = private_key(key)
        if strength not in ("normal", "strong"):
            raise ReadmeError(f"there is no strength {strength!r}; choose 'normal' or 'strong'")
        self._strong, self._keep_size = strength == "strong", keep_size
        self._backbone = load_backbone(scheme_of(self._key), model, device, threads)

    def sign(self, image: ImageT) -> ImageT:
        """Takes a Pillow image or a NumPy or JAX array, and gives a signed one of the same kind.

        An array is `(H, W)` or `(H, W, channels)`: uint8, uint16, or float in [0, 1].

        Raises:
            ReadmeError: if the picture is too small or cannot carry the mark.
        """
        with about("the image"):
            picture = to_picture(image)
            for _, marked in self._attempts(picture):
                if self._verifies(marked):
                    return like(marked, image)
            raise _cannot_carry(picture)

    def sign_file(
        self, source: StrPath, output: StrPath, *, force: bool = False, strip: bool = False
    ) -> SignedFile:
        """Signs `source` into `output`, whose extension picks the format.

        Args:
            force: replace `output` if it exists. The source is never replaced.
            strip: drop all metadata but the colour profile.
        """
        source, output = Path(source), Path(output)
        name = format_named(output.suffix)
        if same_file(source, output):
            raise ReadmeError(f"{output} is the input; an output never replaces an input")
        if os.path.lexists(output) and not force:
            raise ReadmeError(f"{output} already exists; pass force=True to replace it")
        with about(source):
            data, result = self._sign_bytes(read_picture_file(source), output, name, strip)
        write_file(output, data, replace=force)
        return result

    def _sign_bytes(
        self, data: bytes, output: Path, name: str | None, strip: bool
    ) -> tuple[bytes, SignedFile]:
        """The bytes for `output`, in the format `name`, or else in the input's."""
        picture = decode(data)
        name = name or str(picture.source.format)
        picture = conform(picture, name, strip)
        scheme = self._backbone.scheme
        for original, marked in self._attempts(picture):
            signed, notices = encode(marked, name)
            result = SignedFile(
                output=output,
                scheme=scheme,
                key_id=key_id(self._key.public_key()),
                device=self._backbone.device,
                psnr=round(psnr(original.pixels, marked.pixels), 2),
                notices=(*marked.notices, *notices),
            )
            del marked  # a 200-megapixel copy is worth freeing before the next is decoded
            if self._verifies(decode(signed, decoding_side([scheme]))):
                return signed, result
        raise _cannot_carry(picture)

    def _attempts(self, picture: Picture) -> Iterator[tuple[Picture, Picture]]:
        if min(picture.size) < MIN_SIDE:
            raise Refusal(
                "is {}×{}; signing needs at least {} pixels on the shorter side".format(
                    *picture.size, MIN_SIDE
                )
            )
        now = int(time.time())
        if isinstance(self._key, Ed25519PrivateKey):
            from readme_jax.robust.embed import attempts as robust

            return robust(self._backbone, picture, self._key, now, self._strong)
        from readme_jax.paper.embed import attempts as paper

        return paper(self._backbone, picture, self._key, now, self._strong, self._keep_size)

    def _verifies(self, picture: Picture) -> bool:
        return bool(check(self._backbone, picture, [self._key.public_key()], quick=True))


def sign(image: ImageT, key: PrivateKey | StrPath) -> ImageT:
    """`Signer(key).sign(image)`."""
    return Signer(key).sign(image)


def private_key(key: Any) -> PrivateKey:
    if isinstance(key, str | os.PathLike):
        return load_private_key(key)
    if isinstance(key, PublicKey):
        raise ReadmeError("signing needs the private key, not the public one")
    scheme_of(key)
    return key


def _cannot_carry(picture: Picture) -> Refusal:
    if picture.alpha is not None and (clear := (picture.alpha == 0).mean()) > 0.2:
        return Refusal(
            f"cannot carry the mark: {clear:.0%} of it is transparent; crop it or flatten it"
        )
    return Refusal("cannot carry the mark: even the strongest could not be read back from it")
