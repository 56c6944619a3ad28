"""What a worker does with an upload."""

from typing import Any

import cv2

from readme_jax.batch.rows import VerifyRow, fields_of
from readme_jax.errors import naming
from readme_jax.files import limits
from readme_jax.files.codec import decode
from readme_jax.notes import Note
from readme_jax.records.bindings import FINGERPRINT, MARK
from readme_jax.records.store import Store
from readme_jax.service import previews
from readme_jax.service.settings import Settings
from readme_jax.verifier import Verifier


class Checker:
    def __init__(self, settings: Settings) -> None:
        # This process reads only uploads, and every decoder asks this limit before it allocates.
        limits.MAX_PIXELS = min(limits.MAX_PIXELS, settings.limits.pixels)
        cv2.setNumThreads(settings.options["threads"])
        self._verifier = Verifier(settings.keys, records=settings.records, **settings.options)
        self._records = settings.records

    def verify(self, data: bytearray, name: str, reference: bool, preview: bool) -> dict[str, Any]:
        result = self._verifier.verify(data, name=name)
        answer = {"path": name} | VerifyRow(path=name, **fields_of(result)).to_dict()
        comparable = result.reference is not None and result.corners is not None
        if reference:
            answer["reference"] = None
        if preview or (reference and comparable):
            with naming(name):
                picture = decode(bytes(data))
            if reference and comparable:
                answer["reference"] = previews.aligned(result, picture.size)
            if preview:
                answer["preview"] = previews.preview(picture, result.reference)
        return answer

    def by_content(self, data: bytearray, algorithm: str | None, most: int) -> list[str]:
        """Manifests' ids: the one that a mark names, or failing that, those that look alike."""
        store, found = Store(str(self._records)), []
        if algorithm != FINGERPRINT:
            result = self._verifier.verify(data, name="upload")
            if result.mark_id and Note.MATCHED_BY_LOOK.code not in result.note_codes:
                found = store.by_binding(MARK, bytes.fromhex(result.mark_id), most)
        if algorithm != MARK and not found:
            with naming("upload"):
                found = store.by_content(decode(bytes(data)), most)
        return found
