"""Checks uploaded pictures, inside a worker process."""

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
    """A worker's verifier, with a method for each route that takes a picture.

    It raises `Failure` if the upload is at fault, and `ReadmeError` if the server is.
    """

    def __init__(self, settings: Settings) -> None:
        # Lowers the process-wide pixel limit, which every decoder checks before it allocates. That
        # is safe because a worker process decodes nothing but uploads.
        limits.MAX_PIXELS = min(limits.MAX_PIXELS, settings.limits.pixels)
        cv2.setNumThreads(settings.options["threads"])
        self._verifier = Verifier(
            settings.keys, records=settings.records, index=False, **settings.options
        )
        self._store = None if settings.records is None else Store(settings.records)
        # Warms up. Networks load on first use, and random noise makes every scheme run its own,
        # because none of them finds a signature in it.
        self._verifier.verify(np.random.default_rng(0).integers(0, 256, NOISE_SHAPE, np.uint8))

    def verify(self, data: bytearray, name: str, reference: bool, preview: bool) -> dict[str, Any]:
        """Returns the JSON answer for `/verify`, with the reference and previews if asked for."""
        with _as_client_error(name):
            result = self._verifier.verify(data, name=name)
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
                answer["preview"] = previews.preview(picture, result.reference)
        return answer

    def by_content(self, data: bytearray, algorithm: str | None, most: int) -> list[str]:
        """Returns up to `most` ids of records for a picture: by its mark, or else by its look.

        `algorithm` restricts the lookup to the mark or to the fingerprint. None allows both.
        """
        if (store := self._store) is None:
            return []
        found = []
        if algorithm != FINGERPRINT:
            with _as_client_error(UPLOAD):
                result = self._verifier.verify(data, name=UPLOAD)
            if result.mark_id and Note.MATCHED_BY_LOOK.code not in result.note_codes:
                found = store.by_binding(MARK, bytes.fromhex(result.mark_id), most)
        if algorithm != MARK and not found:
            with _as_client_error(UPLOAD):
                found = store.by_content(decode(bytes(data)), most)
        return found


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
