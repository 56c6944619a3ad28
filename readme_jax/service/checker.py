"""Checks uploaded pictures, inside a worker process."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from http import HTTPStatus
from typing import Any

import cv2
import numpy as np

from readme_jax.batch.rows import VerifyRow, fields_of
from readme_jax.errors import ReadmeError, StorageFailure, naming
from readme_jax.files import limits
from readme_jax.files.codec import decode
from readme_jax.notes import Note
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.places import is_url
from readme_jax.records.store import Store
from readme_jax.results import Verdict, Verification
from readme_jax.service import previews
from readme_jax.service.failures import Failure
from readme_jax.service.settings import Settings
from readme_jax.verifier import Verifier

UPLOAD = "upload"  # what an error calls a picture that was given no name
NOISE_SHAPE = (256, 256, 3)

log = logging.getLogger(__name__)


class Checker:
    """A worker's verifier, with a method for each route that takes a picture.

    It raises `Failure` if the upload is at fault, and `ReadmeError` if the server is.
    """

    def __init__(self, settings: Settings) -> None:
        # Lowers the process-wide pixel limit, which every decoder checks before it allocates. That
        # is safe because a worker process decodes nothing but uploads.
        limits.MAX_PIXELS = min(limits.MAX_PIXELS, settings.limits.pixels)
        logging.basicConfig(format="readme-jax: %(message)s")  # a new process has no handler
        cv2.setNumThreads(settings.options["threads"])
        self._verifier = Verifier(
            settings.keys,
            records=settings.records,
            index=settings.index or False,
            **settings.options,
        )
        self._records = records = settings.records
        # A store in a bucket is opened once, since it caches the records' fingerprints. A store in
        # a folder is opened for each lookup, so that a deleted folder gives an error and not
        # "no matches".
        self._bucket = Store(records) if records and is_url(records) else None
        self._last_logged: dict[Note, str] = {}
        # Verifies random noise to load the networks before the first request. Noise has no
        # signature, so every scheme is tried. It also logs any fault in the tracing index now.
        noise = np.random.default_rng(0).integers(0, 256, NOISE_SHAPE, np.uint8)
        self._for_visitors(self._verifier.verify(noise))

    def verify(self, data: bytearray, name: str, reference: bool, preview: bool) -> dict[str, Any]:
        """Returns the JSON answer for `/verify`.

        `reference` adds the stored copy of the signed picture, lined up with the upload. `preview`
        adds the pictures that the web page shows.
        """
        with _as_client_error(name):
            result = self._for_visitors(self._verifier.verify(data, name=name))
        answer = {"path": name} | VerifyRow(path=name, **fields_of(result)).to_dict()
        comparable = result.reference is not None and result.corners is not None
        if reference:
            answer["reference"] = None
        if preview or (reference and comparable):
            with _as_client_error(name):
                picture = decode(bytes(data))
            if reference and comparable:
                answer["reference"] = previews.aligned(result, picture.size)
            if preview:
                answer["preview"] = previews.preview(picture, result)
        return answer

    def by_content(self, data: bytearray, algorithm: str | None, most: int) -> list[str]:
        """Returns up to `most` ids of stored records, by a picture's watermark or fingerprint.

        A photo that was signed several times has one record for each time, all with the same
        fingerprint. So a watermarked picture gets only the record that its watermark names. Any
        other picture gets a record only if it is the sole fingerprint match, or gets all matches
        if `algorithm` is the fingerprint.

        Args:
            algorithm: restricts the lookup to the watermark or the fingerprint. None allows both.
        """
        if self._records is None:
            return []
        store = self._bucket or Store(self._records)
        with _as_client_error(UPLOAD):
            result = self._verifier.verify(data, name=UPLOAD)
        if result.mark_id:
            return store.by_binding(MARK, bytes.fromhex(result.mark_id), most)
        notes = dict(zip(result.note_codes, result.notes, strict=True))
        # If the store could not be read, a faint watermark may have been missed, so do not guess.
        if cause := notes.get(Note.RECORD_LOOKUP_FAILED.code):
            raise StorageFailure(cause)
        if algorithm == MARK or _shows_unnamed_mark(result):
            return []
        with _as_client_error(UPLOAD):
            # Asks for at least two matches, to learn whether the best match is the only one.
            alike = store.by_content(decode(bytes(data)), max(most, 2))
        return alike[:most] if algorithm == FINGERPRINT or len(alike) == 1 else []

    def _for_visitors(self, result: Verification) -> Verification:
        """Returns the result with its notes made safe to show to an anonymous client.

        A note that may reveal a server path or a command is logged, and the client gets a generic
        text in its place.
        """
        codes, texts = [], []
        for code, text in zip(result.note_codes, result.notes, strict=True):
            note = Note[code.upper()]
            if note.value.public and self._last_logged.get(note) != text:
                self._last_logged[note] = text
                log.warning("%s", text)
            # `RESEMBLES_RECORD` is dropped, because it would let anyone with an unsigned photo
            # find out whether the store holds a similar one.
            if note is not Note.RESEMBLES_RECORD:
                codes.append(code)
                texts.append(note.value.public or text)
        return replace(result, note_codes=tuple(codes), notes=tuple(texts))


def _shows_unnamed_mark(result: Verification) -> bool:
    """Returns whether a picture carries a watermark, although its result has no `mark_id`.

    The watermark may be from an unknown key, or its record may have been withdrawn, or the picture
    may be a blend of several watermarked copies.
    """
    return (
        result.verdict is Verdict.UNKNOWN_KEY
        or result.trace_score is not None
        or Note.OTHER_SIGNING.code in result.note_codes
    )


@contextmanager
def _as_client_error(name: str) -> Iterator[None]:
    """Turns an error about the upload called `name` into a 400. Any other error passes through."""
    try:
        with naming(name):
            yield
    except ReadmeError as error:
        if error.subject != name:
            raise
        raise Failure(HTTPStatus.BAD_REQUEST, str(error)) from None
