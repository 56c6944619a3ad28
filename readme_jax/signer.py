"""Signing a picture in memory or a file."""

import os
import time
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import TypeVar, get_args

from readme_jax.errors import ReadmeError, Refusal, check_choice, naming
from readme_jax.files.codec import (
    decode,
    decode_own_output,
    encode,
    fitted_to_format,
    read_picture_file,
)
from readme_jax.files.images import as_input_type, to_picture
from readme_jax.files.limits import MIN_SIDE
from readme_jax.files.names import format_named
from readme_jax.files.storage import StrPath, same_file, write_file
from readme_jax.files.viewers import viewers_differ
from readme_jax.imaging.change import psnr
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import FullView, view_of
from readme_jax.keys.files import private_key
from readme_jax.keys.identity import key_id
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.device import Device
from readme_jax.results import SignedBytes, SignedFile, Signing, Source
from readme_jax.scheme.interface import Attempt, Strength, Wishes, load_scheme
from readme_jax.scheme.steps import verify_with
from readme_jax.schemes import PrivateKey, scheme_of

ImageT = TypeVar("ImageT")
MOSTLY_CLEAR = 0.2  # a share of transparent pixels that is the likely cause of a failure
SAMPLED_SIDE = 400
DISPUTED_COLOURS = (
    "viewers that ignore its colour profile show another picture, so it can be no more than "
    "partial; convert it to sRGB first"
)


class Signer:
    """Signs many pictures with the models loaded once. Threads may share one.

    Whatever it returns or writes has been verified first.

    Args:
        key: a private key or the path of one. Ed25519 picks `robust`, and RSA-2048 `paper`.
        strength: `web` survives WebP and AVIF at small sizes. `strong` survives harsher platforms
            still, and may be visible in a clear sky.
        keep_size: keep the `paper` scheme from resizing to 1024×1024. `robust` never resizes.
        source: the picture's origin, which is signed with it: `capture`, `generated` or `edited`.
        records: a folder in which to keep each picture's record, which holds a small copy of it.
        c2pa: put that record inside each signed file, as Content Credentials.
        creator, caption: words for the record.
        certificate: a PEM chain for the key, shown by C2PA's tools; self-signed by default.
        model: a model folder, used in place of the shipped one.
        device: `auto`, `cpu` or `cuda`.
        threads: for each network on the CPU; all cores by default.

    Attributes:
        scheme, key_id, device, format_version: as its results give them.
        model_checksums: the SHA-256 of each of the model's files.
    """

    def __init__(
        self,
        key: PrivateKey | StrPath,
        *,
        strength: Strength = "normal",
        keep_size: bool = False,
        source: Source | None = None,
        records: StrPath | None = None,
        c2pa: bool = False,
        creator: str | None = None,
        caption: str | None = None,
        certificate: StrPath | None = None,
        model: StrPath | None = None,
        device: Device = "auto",
        threads: int | None = None,
    ) -> None:
        self._key = private_key(key)
        check_choice("strength", strength, get_args(Strength))
        if source is not None:
            check_choice("source", source, get_args(Source))
        record = bool(c2pa) or records is not None
        if not record and (creator or caption or certificate is not None):
            raise ReadmeError("a creator, caption or certificate needs --c2pa or --records")
        self._wishes = Wishes(strength=strength, keep_size=keep_size, source=source, record=record)
        self.scheme = scheme_of(self._key)
        self._scheme = load_scheme(self.scheme, model, device, threads)
        self._scheme.accept(self._wishes)
        self._keyring = keyring_of(self._key.public_key())
        self.format_version = self._scheme.format_version
        self.key_id = key_id(self._key.public_key())
        self.device = self._scheme.backbone.device
        self.model_checksums = self._scheme.backbone.checksums
        self._recorder = None
        if record:
            from readme_jax.records.recorder import Recorder  # plain signing loads none of it

            self._recorder = Recorder(
                self._key, self.format_version, source, records, c2pa, creator, caption, certificate
            )

    def sign(self, image: ImageT) -> ImageT:
        """Takes a Pillow image or a NumPy or JAX array, and gives a signed one of the same kind.

        An array is `(H, W)` or `(H, W, channels)`: uint8, uint16, or float in [0, 1].

        Raises:
            ReadmeError: if the picture is too small or cannot carry the mark.
        """
        with naming("the image"):
            if self._recorder:
                self._recorder.accept_pixels()
            picture, now = to_picture(image), int(time.time())
            for attempt in self._attempts(picture, now):
                if self._verifies(attempt.marked):
                    if self._recorder:
                        self._recorder.keep(self._recorder.draft(attempt, now))
                    return as_input_type(attempt.marked, image)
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
        with naming(source):
            signed = self._sign_data(read_picture_file(source), name, strip)
        write_file(output, signed.data, replace=force)
        shared = {field.name: getattr(signed, field.name) for field in fields(Signing)}
        return SignedFile(output=output, **shared)

    def sign_bytes(
        self,
        data: bytes,
        *,
        format: str | None = None,
        strip: bool = False,
        name: str = "the image",
    ) -> SignedBytes:
        """Signs a file that is in memory. The result's `data` is the signed file.

        With `records`, its record is safely on disk before this returns.

        Args:
            format: such as `png` or `.jpg`; the input's own by default.
            strip: drop all metadata but the colour profile.
            name: what an error calls the picture.
        """
        with naming(name):
            if not isinstance(data, bytes | bytearray | memoryview):
                raise Refusal(f"is a {type(data).__name__}, not a file's bytes")
            return self._sign_data(bytes(data), format and format_named(format), strip)

    def _sign_data(self, data: bytes, format_name: str | None, strip: bool) -> SignedBytes:
        picture = decode(data)
        format_name = format_name or str(picture.source.format)
        picture, now = fitted_to_format(picture, format_name, strip), int(time.time())
        for attempt in self._attempts(picture, now):
            signed, lost = encode(attempt.marked, format_name)
            notices, draft = (*attempt.marked.notices, *lost, *_doubted(attempt.marked)), None
            if self._recorder:
                draft = self._recorder.draft(attempt, now, signed, notices, None if strip else data)
                signed, notices = draft.file, draft.notices
            result = SignedBytes(
                data=signed,
                scheme=self.scheme,
                key_id=self.key_id,
                device=self.device,
                format_version=self.format_version,
                mark_id=attempt.mark_id,
                psnr=round(psnr(attempt.original.pixels, attempt.marked.pixels), 2),
                notices=notices,
            )
            del attempt  # a 200-megapixel copy is worth freeing before the next is decoded
            if self._verifies(decode_own_output(signed, self._scheme.decoding_side)):
                if self._recorder and draft:
                    return replace(result, record=self._recorder.keep(draft))
                return result
        raise _cannot_carry(picture)

    def _attempts(self, picture: Picture, now: int) -> Iterator[Attempt]:
        if min(picture.size) < MIN_SIDE:
            raise Refusal(
                "is {}×{}; signing needs at least {} pixels on the shorter side".format(
                    *picture.size, MIN_SIDE
                )
            )
        return self._scheme.attempts(picture, self._key, now, self._wishes)

    def _verifies(self, picture: Picture) -> bool:
        return bool(verify_with(self._scheme, view_of(picture), self._keyring, quick=True))


def sign(image: ImageT, key: PrivateKey | StrPath) -> ImageT:
    """`Signer(key).sign(image)`."""
    return Signer(key).sign(image)


def _doubted(picture: Picture) -> list[str]:
    """Warns of a profile that no verifier will accept. Some of the pixels are enough to tell."""
    step = 1 + max(picture.size) // SAMPLED_SIDE
    sample = Picture(picture.pixels[::step, ::step], picture.mode, profile=picture.profile)
    if picture.profile and viewers_differ(sample, FullView(sample)):
        return [DISPUTED_COLOURS]
    return []


def _cannot_carry(picture: Picture) -> Refusal:
    if picture.alpha is not None and (clear := (picture.alpha == 0).mean()) > MOSTLY_CLEAR:
        return Refusal(
            f"cannot carry the mark: {clear:.0%} of it is transparent; crop it or flatten it"
        )
    return Refusal("cannot carry the mark: even the strongest could not be read back from it")
