"""Signing a picture in memory or a file."""

import copy
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from PIL import Image

from readme_jax.errors import PictureError, ReadmeError, Refusal, naming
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
from readme_jax.imaging.view import FullView
from readme_jax.interface import Attempt, Options, Strength, load_scheme
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.files import private_key
from readme_jax.keys.identity import key_id
from readme_jax.keys.lists import keyring_of
from readme_jax.networks.device import Device
from readme_jax.options import WORDS, SignOptions
from readme_jax.results import SignedBytes, SignedFile, SignedPixels, Signing
from readme_jax.schemes import PrivateKey, scheme_of
from readme_jax.sources import Source, as_in_mark
from readme_jax.timing import stage
from readme_jax.verifying.flow import own_output_verifies

ImageT = TypeVar("ImageT")
# If signing fails and more than this share of the pixels is transparent, the error message gives
# transparency as the cause.
MAX_TRANSPARENT_SHARE = 0.2
MAX_GROWTH_RATIO = 1.5  # the user is told if output size / input size exceeds this
PROFILE_SAMPLE_SIDE_PIXELS = 400  # a picture is subsampled to this size to test its profile
# The default for the arguments of `with_options`. None cannot be, since it means "remove the
# value".
UNCHANGED: Any = object()
GENERATOR_NOT_KEPT = (
    "an array has no metadata to name the generator in; pass records=, or use sign_files"
)
DISPUTED_COLOURS = (
    "viewers that ignore its colour profile, or assume one, show another picture, so it can be no "
    "more than partial; convert it to sRGB first"
)


class Signer:
    """Signs many pictures with the models loaded once. Threads may share one.

    Whatever it returns or writes has been verified first.

    Args:
        key: a private key, its path, or an `ExternalKey`. Ed25519 picks `robust`, and
            RSA-2048 `paper`. With a path or an `ExternalKey`, the signer can be pickled.
        strength: the watermark's strength. `web` survives WebP and AVIF at small sizes. `strong`
            survives harsher platforms still, and may be visible in a clear sky. `faint` is the
            least visible, and relies on `records` for any copy that is shrunk or cropped.
        quality: the quality of a lossy output, from 1 to 100; or `keep`, to reuse a JPEG's own
            quantisation tables. The default is high enough to preserve a faint watermark. A lower
            quality needs a stronger watermark.
        keep_size: keep the `paper` scheme from resizing to 1024×1024. `robust` never resizes.
        source: the picture's origin, which is signed with it: `capture`, `edited`, `generated` or
            `ai-edited`. The last two also put IPTC's label for AI pictures in the file's XMP.
        generator, generator_version: the AI system, for that label and for the record.
        records: a folder, or a URL such as `s3://bucket/records/`, in which to keep each picture's
            record. A record holds a small copy of the picture.
        c2pa: put that record inside each signed file, as Content Credentials.
        creator, caption: text to sign and store in the record.
        id: your own name for this signing, such as an order number, which the record holds.
        certificate: a PEM chain for the key, shown by C2PA's tools; self-signed by default.
        model: a model folder, used in place of the shipped one.
        device: `auto`, `cpu` or `cuda`.
        threads: how many CPU threads each network uses; all cores by default.

    Attributes:
        scheme, key_id, device, format_version: the same as these fields of each result.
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
        generator: str | None = None,
        generator_version: str | None = None,
        records: StrPath | None = None,
        c2pa: bool = False,
        creator: str | None = None,
        caption: str | None = None,
        id: str | None = None,
        certificate: StrPath | None = None,
        model: StrPath | None = None,
        device: Device = "auto",
        threads: int | None = None,
    ) -> None:
        self.options = options = SignOptions.among(locals())
        self._key = private_key(key)
        self._key_place = os.path.abspath(key) if isinstance(key, str | os.PathLike) else None
        self.scheme = scheme_of(self._key)
        self._scheme = load_scheme(self.scheme, options.model, device, threads)
        self._scheme.accept(_for_scheme(options))
        self._keyring = keyring_of(self._key.public_key())
        self.format_version = self._scheme.format_version
        self.key_id = key_id(self._key.public_key())
        self.device = self._scheme.backbone.device
        self.model_checksums = self._scheme.backbone.checksums
        self._recorder = None
        if options.makes_record:
            # Imported here, so that signing without records does not pay for loading it.
            from readme_jax.records.recorder import Recorder

            self._recorder = Recorder(
                self._key,
                self.format_version,
                options.words(),
                records=options.records,
                embed=options.c2pa,
                certificate=options.certificate,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the options and the key's path or `ExternalKey`, but never the secret itself."""
        key = self._key if isinstance(self._key, ExternalKey) else self._key_place
        if key is None:
            raise ReadmeError(
                "this Signer holds a private key, which is never pickled; "
                "make it from the key's path, or from an ExternalKey"
            )
        return partial(Signer, **self.options.chosen()), (key,)

    def with_options(
        self,
        *,
        caption: str | None = UNCHANGED,
        creator: str | None = UNCHANGED,
        id: str | None = UNCHANGED,
        source: Source | None = UNCHANGED,
        generator: str | None = UNCHANGED,
        generator_version: str | None = UNCHANGED,
    ) -> "Signer":
        """Returns a copy with these options changed. It is cheap: the key and models are shared.

        An option that is left out keeps its value, and None removes the value.
        """
        arguments = locals()
        changed = {name: arguments[name] for name in WORDS if arguments[name] is not UNCHANGED}
        other = copy.copy(self)
        other.options = replace(self.options, **changed)
        self._scheme.accept(_for_scheme(other.options))
        other._recorder = self._recorder and self._recorder.with_words(other.options.words())
        return other

    def __copy__(self) -> "Signer":
        """Returns a shallow copy. By default `copy` would use `__reduce__`, and load all again."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def sign(self, image: ImageT) -> ImageT:
        """Signs a Pillow image or a NumPy or JAX array, and returns one of the same kind.

        An array is `(H, W)` or `(H, W, channels)`: uint8, uint16, or float in [0, 1].

        Raises:
            ReadmeError: if the picture is too small or cannot carry the mark.
        """
        signed: ImageT = self.sign_pixels(image).image
        return signed

    def sign_pixels(self, image: Any) -> SignedPixels:
        """Like `sign`, but the result also has the `mark_id` and any `notices`."""
        with naming("the image", PictureError):
            if self._recorder:
                self._recorder.accept_pixels()
            picture, now = to_picture(image), int(time.time())
            for attempt in self._attempts(picture, now):
                if self._verifies(attempt.marked):
                    recorder, marked = self._recorder, attempt.marked
                    signed, lost = as_input_type(marked, image, self.options.label)
                    lost += _unkept_generator(self.options, signed)
                    return SignedPixels(
                        image=signed,
                        notices=(*marked.notices, *lost, *_doubted(marked)),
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
        if same_file(source, output):
            raise ReadmeError(f"{output} is the input; an output never replaces an input")
        name = output_format(output, force)
        with naming(source, PictureError):
            signed = self._sign_data(read_picture_file(source), name, strip)
        return _written(signed, output, force)

    def sign_bytes(
        self,
        data: bytes,
        *,
        format: str | None = None,
        strip: bool = False,
        name: str = "the image",
    ) -> SignedBytes:
        """Signs a file that is in memory. The result's `data` is the signed file.

        With `records`, its record is safely in the store before this returns.

        Args:
            format: such as `png` or `.jpg`; the input's own by default.
            strip: drop all metadata but the colour profile.
            name: what an error calls the picture.
        """
        with naming(name, PictureError):
            if not isinstance(data, bytes | bytearray | memoryview):
                raise Refusal(f"is a {type(data).__name__}, not a file's bytes")
            return self._sign_data(bytes(data), format and format_named(format), strip)

    def _sign_data(self, data: bytes, format_name: str | None, strip: bool) -> SignedBytes:
        picture = decode(data)
        format_name = format_name or str(picture.source.format)
        picture = fitted_to_format(picture, format_name, strip)
        return self._sign_picture(picture, format_name, len(data), None if strip else data)

    def _sign_picture(
        self,
        picture: Picture,
        format_name: str,
        input_bytes: int | None = None,
        parent: bytes | None = None,
    ) -> SignedBytes:
        """Signs and encodes a picture, with a stronger watermark each time until it verifies.

        If records are kept, only the successful attempt's record is stored.

        Args:
            picture: it must have been through `fitted_to_format`.
            input_bytes: the size of the file that it came from, if there was one.
            parent: that file, if a C2PA manifest in it is to be the record's parent.
        """
        now = int(time.time())
        quality = quality_for(picture, format_name, self.options.quality)
        coded = partial(_coded, format_name=format_name, quality=quality) if quality else None
        side = self._scheme.decoding_side if _may_check_reduced(picture, quality) else None
        for attempt in self._attempts(picture, now, coded):
            signed, lost = encode(attempt.marked, format_name, quality, self.options.label)
            if input_bytes and self.options.quality is None:
                lost += _growth(picture, format_name, len(signed) / input_bytes)
            notices, draft = (*attempt.marked.notices, *lost, *_doubted(attempt.marked)), None
            if self._recorder:
                draft = self._recorder.draft(attempt, now, signed, notices, parent)
                signed, notices = draft.file, draft.notices
            result = SignedBytes(data=signed, notices=notices, **self._fields_of(attempt))
            del attempt  # frees the marked pixels before the check decodes another full copy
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
        """Yields marked copies of the picture, each with a stronger mark than the one before."""
        if min(picture.size) < MIN_SIDE:
            raise Refusal(
                "is {}×{}; signing needs at least {} pixels on the shorter side".format(
                    *picture.size, MIN_SIDE
                )
            )
        return self._scheme.attempts(picture, self._key, now, _for_scheme(self.options, coded))

    @stage("check the output")
    def _file_verifies(self, data: bytes, side: float | None) -> bool:
        return self._verifies(decode_own_output(data, side))

    @stage("check the output")
    def _verifies(self, picture: Picture) -> bool:
        return own_output_verifies(picture, self._scheme, self._keyring)


def sign(image: ImageT, key: PrivateKey | ExternalKey | StrPath) -> ImageT:
    """Signs one image with the default options. It is short for `Signer(key).sign(image)`."""
    return Signer(key).sign(image)


def output_format(output: Path, force: bool) -> str:
    """Returns the format that an output's extension names, and checks that the path is free."""
    name = format_named(output.suffix)
    if os.path.lexists(output) and not force:
        raise ReadmeError(f"{output} already exists; pass force=True to replace it")
    return name


def sign_into_file(signer: Signer, image: Any, output: Path, force: bool) -> SignedFile:
    """Signs an array into a file, as `Signer.sign_file` does for a picture that is in one."""
    name = output_format(output, force)
    with naming("the image", PictureError):
        signed = signer._sign_picture(fitted_to_format(to_picture(image), name), name)
    return _written(signed, output, force)


def _written(signed: SignedBytes, output: Path, force: bool) -> SignedFile:
    write_file(output, signed.data, replace=force)
    shared = {field.name: getattr(signed, field.name) for field in fields(Signing)}
    return SignedFile(output=output, **shared)


def _unkept_generator(options: SignOptions, signed: Any) -> list[str]:
    """Returns a notice if the `generator` option, the AI system's name, will be lost.

    The name and version can be stored in a Pillow image's metadata or in a C2PA record. So they are
    lost when an array is signed without a record.
    """
    is_named = options.generator or options.generator_version
    is_kept = options.makes_record or isinstance(signed, Image.Image)
    return [GENERATOR_NOT_KEPT] if is_named and not is_kept else []


def _for_scheme(options: SignOptions, coded: Callable[[Picture], Picture] | None = None) -> Options:
    """Returns those of the options that decide how the scheme marks a picture."""
    return Options(
        strength=options.strength,
        keep_size=options.keep_size,
        source=as_in_mark(options.source),
        record=options.makes_record,
        coded=coded,
    )


def _coded(picture: Picture, format_name: str, quality: Quality) -> Picture:
    """Returns the picture as it will look after it is saved in this format and opened again."""
    return decode(encode(picture, format_name, quality)[0])


def _may_check_reduced(picture: Picture, quality: Quality) -> bool:
    """Returns whether the signed JPEG may be checked by decoding it at a smaller size, for speed.

    A reduced decode averages pixels and then clips them to 0 to 255, while a verifier clips first.
    The results differ where JPEG's ringing is clipped. So the full size is decoded if the user
    chose a quality, or if much of the picture is pure black or white.
    """
    return not quality and clipped_share(picture.pixels[::16, ::16]) < OFTEN_CLIPPED


def _doubted(picture: Picture) -> list[str]:
    """Returns a notice if the picture looks very different with and without its colour profile.

    Some viewers ignore profiles, so a verifier never calls such a picture `verified`. Only a
    subsample of the pixels is tested, for speed.
    """
    if not picture.profile and picture.mode != "CMYK":
        return []
    step = 1 + max(picture.size) // PROFILE_SAMPLE_SIDE_PIXELS
    sample = Picture(picture.pixels[::step, ::step], picture.mode, profile=picture.profile)
    return [DISPUTED_COLOURS] if viewers_differ(sample, FullView(sample)) else []


def _growth(picture: Picture, format_name: str, ratio: float) -> list[str]:
    """Returns a notice if the output is much larger than the input. `ratio` compares their sizes.

    A conversion to a lossless format gets no notice, since it is expected to grow.
    """
    lossy, same = FORMATS[format_name].is_lossy(picture), format_name == picture.source.format
    if ratio <= MAX_GROWTH_RATIO or not (lossy or same):
        return []
    grew = f"the file grew to {ratio:.1f} times its size"
    if not lossy:
        return [grew]
    flag = "--quality keep" if same and format_name == "JPEG" else "a lower --quality"
    return [f"{grew}; {flag} makes it smaller"]


def _cannot_carry(picture: Picture, quality: Quality = None) -> Refusal:
    """Returns the error for a picture on which every attempt failed, with the likeliest cause."""
    if picture.alpha is not None and (clear := (picture.alpha == 0).mean()) > MAX_TRANSPARENT_SHARE:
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
