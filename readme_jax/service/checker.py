"""What a worker does with an upload."""

from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

import cv2
import numpy as np

from readme_jax.batch.rows import VerifyRow, fields_of
from readme_jax.errors import ReadmeError, naming
from readme_jax.files import limits
from readme_jax.files.codec import decode
from readme_jax.notes import Note
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.store import Store
from readme_jax.service import previews
from readme_jax.service.failures import Failure
from readme_jax.service.settings import Settings
from readme_jax.verifier import Verifier

UPLOAD = "upload"  # what an error calls a picture that was given no name
NOISE_SHAPE = (256, 256, 3)


class Checker:
    """Raises `ReadmeError` for a fault of the server's own, and `Failure` for one of an upload."""

    def __init__(self, settings: Settings) -> None:
        # This process reads only uploads, and every decoder asks this limit before it allocates.
        limits.MAX_PIXELS = min(limits.MAX_PIXELS, settings.limits.pixels)
        cv2.setNumThreads(settings.options["threads"])
        self._verifier = Verifier(settings.keys, records=settings.records, **settings.options)
        self._records = settings.records
        # Networks open on first use. Noise is read by every scheme's, and signed under none.
        self._verifier.verify(np.random.default_rng(0).integers(0, 256, NOISE_SHAPE, np.uint8))

    def verify(self, data: bytearray, name: str, reference: bool, preview: bool) -> dict[str, Any]:
        with _blaming(name):
            result = self._verifier.verify(data, name=name)
        answer = {"path": name} | VerifyRow(path=name, **fields_of(result)).to_dict()
        comparable = result.reference is not None and result.corners is not None
        if reference:
            answer["reference"] = None
        if preview or (reference and comparable):
            with _blaming(name):
                picture = decode(bytes(data))
            if reference and comparable:
                answer["reference"] = previews.aligned(result, picture.size)
            if preview:
                answer["preview"] = previews.preview(picture, result.reference)
        return answer

    def by_content(self, data: bytearray, algorithm: str | None, most: int) -> list[str]:
        """Gives the id of the record that a mark names, or else those that look alike."""
        store, found = Store(str(self._records)), []
        if algorithm != FINGERPRINT:
            with _blaming(UPLOAD):
                result = self._verifier.verify(data, name=UPLOAD)
            if result.mark_id and Note.MATCHED_BY_LOOK.code not in result.note_codes:
                found = store.by_binding(MARK, bytes.fromhex(result.mark_id), most)
        if algorithm != MARK and not found:
            with _blaming(UPLOAD):
                found = store.by_content(decode(bytes(data)), most)
        return found


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turns an error about the upload called `name`, and no other, into the client's 400."""
    try:
        with naming(name):
            yield
    except ReadmeError as error:
        if error.subject != name:
            raise
        raise Failure(HTTPStatus.BAD_REQUEST, str(error)) from None
