"""Signing a picture in memory or a file."""

import copy
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar, cast, get_args

from readme_jax.errors import ReadmeError, Refusal, check_choice, naming
from readme_jax.files.codec import (
    FORMATS,
    Quality,
    decode,
    decode_own_output,
    encode,
    fitted_to_format,
    quality_for,
    read_picture_file,
)
from readme_jax.files.images import as_input_type, to_picture
from readme_jax.files.limits import MIN_SIDE
from readme_jax.files.names import format_named
from readme_jax.files.storage import StrPath, same_file, write_file
from readme_jax.files.viewers import viewers_differ
from readme_jax.imaging.change import OFTEN_CLIPPED, clipped_share, psnr
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import FullView, view_of
from readme_jax.interface import Attempt, Options, Strength, load_scheme, verdict_of
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_key
from readme_jax.keys.identity import key_id
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.device import Device
from readme_jax.results import SignedBytes, SignedFile, SignedPixels, Signing, Source, Verdict
from readme_jax.schemes import PrivateKey, scheme_of
from readme_jax.timing import stage
from readme_jax.verdict.findings import Evidence

ImageT = TypeVar("ImageT")
MOSTLY_CLEAR = 0.2  # a share of transparent pixels that is the likely cause of a failure
MOST_GROWTH = 1.5  # times its size, beyond which a file gets a notice
UNCHANGED: Any = object()
SAMPLED_SIDE = 400
NEEDS_RECORD = "a creator, caption or certificate needs --c2pa or --records"
DISPUTED_COLOURS = (
    "viewers that ignore its colour profile show another picture, so it can be no more than "
    "partial; convert it to sRGB first"
)


class Signer:
    """Signs many pictures with the models loaded once. Threads may share one.

    Whatever it returns or writes has been verified first.

    Args:
        key: a private key, its path, or an `ExternalKey`. Ed25519 picks `robust`, and
            RSA-2048 `paper`. With a path or an `ExternalKey`, the signer can be pickled.
        strength: `web` survives WebP and AVIF at small sizes. `strong` survives harsher platforms
            still, and may be visible in a clear sky.
        quality: of a lossy file, from 1 to 100; or `keep`, for a JPEG's own tables. By default
            it is high enough to leave a faint mark whole. A lower one needs a stronger mark.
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
        key: PrivateKey | ExternalKey | StrPath,
        *,
        strength: Strength = "normal",
        quality: Quality = None,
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
        self._key_place = os.path.abspath(key) if isinstance(key, str | os.PathLike) else None
        self._arguments: dict[str, Any] = {
            "strength": strength,
            "quality": quality,
            "keep_size": keep_size,
            "source": source,
            "records": records,
            "c2pa": c2pa,
            "creator": creator,
            "caption": caption,
            "certificate": certificate,
            "model": model,
            "device": device,
            "threads": threads,
        }
        check_choice("strength", strength, get_args(Strength))
        self._quality = _checked_quality(quality)
        if source is not None:
            check_choice("source", source, get_args(Source))
        record = bool(c2pa) or records is not None
        if not record and (creator or caption or certificate is not None):
            raise ReadmeError(NEEDS_RECORD)
        self._options = Options(
            strength=strength, keep_size=keep_size, source=source, record=record
        )
        self.scheme = scheme_of(self._key)
        self._scheme = load_scheme(self.scheme, model, device, threads)
        self._scheme.accept(self._options)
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

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process opens the key for itself, so no secret is ever pickled."""
        key = self._key if isinstance(self._key, ExternalKey) else self._key_place
        if key is None:
            raise ReadmeError(
                "this Signer holds a private key, which is never pickled; "
                "make it from the key's path, or from an ExternalKey"
            )
        return partial(Signer, **self._arguments), (key,)

    def with_options(
        self,
        *,
        caption: str | None = UNCHANGED,
        creator: str | None = UNCHANGED,
        source: Source | None = UNCHANGED,
    ) -> "Signer":
        """A cheap copy with other words, which shares the key and the models.

        What is left out stays as it is, and None takes it away.
        """
        given = {"caption": caption, "creator": creator, "source": source}
        words: dict[str, Any] = {
            n: self._arguments[n] if v is UNCHANGED else v for n, v in given.items()
        }
        if words["source"] is not None:
            check_choice("source", words["source"], get_args(Source))
        if not self._recorder and (words["caption"] or words["creator"]):
            raise ReadmeError(NEEDS_RECORD)
        other = copy.copy(self)
        other._arguments = self._arguments | words
        other._options = replace(self._options, source=words["source"])
        self._scheme.accept(other._options)
        other._recorder = self._recorder and self._recorder.with_words(**words)
        return other

    def __copy__(self) -> "Signer":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def sign(self, image: ImageT) -> ImageT:
        """Takes a Pillow image or a NumPy or JAX array, and gives a signed one of the same kind.

        An array is `(H, W)` or `(H, W, channels)`: uint8, uint16, or float in [0, 1].

        Raises:
            ReadmeError: if the picture is too small or cannot carry the mark.
        """
        signed: ImageT = self.sign_pixels(image).image
        return signed

    def sign_pixels(self, image: Any) -> SignedPixels:
        """Like `sign`, but the result also has the `mark_id` and any `notices`."""
        with naming("the image"):
            if self._recorder:
                self._recorder.accept_pixels()
            picture, now = to_picture(image), int(time.time())
            for attempt in self._attempts(picture, now):
                if self._verifies(attempt.marked):
                    recorder, marked = self._recorder, attempt.marked
                    return SignedPixels(
                        image=as_input_type(marked, image),
                        notices=(*marked.notices, *_doubted(marked)),
                        record=recorder.keep(recorder.draft(attempt, now)) if recorder else None,
                        **self._fields_of(attempt),
                    )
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
        quality = quality_for(picture, format_name, self._quality)
        coded = partial(_coded, format_name=format_name, quality=quality) if quality else None
        side = self._scheme.decoding_side if _may_check_reduced(picture, quality) else None
        for attempt in self._attempts(picture, now, coded):
            signed, lost = encode(attempt.marked, format_name, quality)
            if self._quality is None:
                lost += _growth(picture, format_name, len(signed) / len(data))
            notices, draft = (*attempt.marked.notices, *lost, *_doubted(attempt.marked)), None
            if self._recorder:
                draft = self._recorder.draft(attempt, now, signed, notices, None if strip else data)
                signed, notices = draft.file, draft.notices
            result = SignedBytes(data=signed, notices=notices, **self._fields_of(attempt))
            del attempt  # a 200-megapixel copy is worth freeing before the next is decoded
            if self._file_verifies(signed, side):
                if self._recorder and draft:
                    return replace(result, record=self._recorder.keep(draft))
                return result
        raise _cannot_carry(picture, quality)

    def _fields_of(self, attempt: Attempt) -> dict[str, Any]:
        return {
            "scheme": self.scheme,
            "key_id": self.key_id,
            "device": self.device,
            "format_version": self.format_version,
            "mark_id": attempt.mark_id,
            "psnr": round(psnr(attempt.original.pixels, attempt.marked.pixels), 2),
        }

    def _attempts(
        self, picture: Picture, now: int, coded: Callable[[Picture], Picture] | None = None
    ) -> Iterator[Attempt]:
        if min(picture.size) < MIN_SIDE:
            raise Refusal(
                "is {}×{}; signing needs at least {} pixels on the shorter side".format(
                    *picture.size, MIN_SIDE
                )
            )
        return self._scheme.attempts(picture, self._key, now, replace(self._options, coded=coded))

    @stage("check the output")
    def _file_verifies(self, data: bytes, side: float | None) -> bool:
        return self._verifies(decode_own_output(data, side))

    @stage("check the output")
    def _verifies(self, picture: Picture) -> bool:
        found = self._scheme.examine(view_of(picture), self._keyring, quick=True)
        # What we sign must read with no help, or an earlier verifier could not read it.
        return (
            isinstance(found, Evidence)
            and not found.reading.aided
            and verdict_of(found) is Verdict.VERIFIED
        )


def sign(image: ImageT, key: PrivateKey | ExternalKey | StrPath) -> ImageT:
    """`Signer(key).sign(image)`."""
    return Signer(key).sign(image)


def _coded(picture: Picture, format_name: str, quality: Quality) -> Picture:
    return decode(encode(picture, format_name, quality)[0])


def _may_check_reduced(picture: Picture, quality: Quality) -> bool:
    """Whether a reduced decode shows what a verifier's full one will.

    It averages before it clamps, so it misses what clamping does to JPEG's ringing.
    """
    return not quality and clipped_share(picture.pixels[::16, ::16]) < OFTEN_CLIPPED


def _doubted(picture: Picture) -> list[str]:
    """Warns of a profile that no verifier will accept. Some of the pixels are enough to tell."""
    if not picture.profile:
        return []
    step = 1 + max(picture.size) // SAMPLED_SIDE
    sample = Picture(picture.pixels[::step, ::step], picture.mode, profile=picture.profile)
    return [DISPUTED_COLOURS] if viewers_differ(sample, FullView(sample)) else []


def _checked_quality(quality: Any) -> Quality:
    if isinstance(quality, Integral) and not isinstance(quality, bool) and 1 <= int(quality) <= 100:
        return int(quality)
    if quality is None or (isinstance(quality, str) and quality == "keep"):
        return cast(Quality, quality)
    raise ReadmeError(
        f"there is no quality {quality!r}; give a whole number from 1 to 100, or keep"
    )


def _growth(picture: Picture, format_name: str, ratio: float) -> list[str]:
    """The notice for a file that grew. Whoever converts to a lossless format expects that."""
    lossy, same = FORMATS[format_name].is_lossy(picture), format_name == picture.source.format
    if ratio <= MOST_GROWTH or not (lossy or same):
        return []
    grew = f"the file grew to {ratio:.1f} times its size"
    if not lossy:
        return [grew]
    flag = "--quality keep" if same and format_name == "JPEG" else "a lower --quality"
    return [f"{grew}; {flag} makes it smaller"]


def _cannot_carry(picture: Picture, quality: Quality = None) -> Refusal:
    if picture.alpha is not None and (clear := (picture.alpha == 0).mean()) > MOSTLY_CLEAR:
        return Refusal(
            f"cannot carry the mark: {clear:.0%} of it is transparent; crop it or flatten it"
        )
    if quality:
        coding = "its own JPEG quality" if quality == "keep" else f"quality {quality}"
        return Refusal(
            f"cannot carry the mark at {coding}: even the strongest did not survive that coding; "
            "choose a higher --quality, or leave it out"
        )
    return Refusal("cannot carry the mark: even the strongest could not be read back from it")
