"""Traces a copy to the signature that it came from. One picture may have been signed many times.

1. Keypoints and perceptual hashes propose stored pictures.                        `search.py`
2. A record of each is read from the store, and checked against the keys.          `signings.py`
3. The copy is aligned with the picture in that record.                            `registration.py`
4. Its watermark is read, and scored against every signature of that picture.      `scoring.py`

Visual similarity alone never identifies a signature. Only the watermark can.
"""

import os
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from readme_jax.explain import log
from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone
from readme_jax.records.places import is_url, path_text
from readme_jax.records.record import Record
from readme_jax.tracing.freshness import Freshness, index_path
from readme_jax.tracing.index import Inaccessible, Unusable, open_to_read
from readme_jax.tracing.registration import Reference, TracedCopy
from readme_jax.tracing.results import IndexSearch, IndexState, Trace
from readme_jax.tracing.search import CandidateSearch
from readme_jax.tracing.signings import Signings
from readme_jax.tracing.trial import Trial, rival_messages
from readme_jax.urls import without_credentials


class Tracer:
    """Traces copies to the signed pictures in one store of records. Threads may share one.

    Its methods raise `ReadmeError` if the store cannot be read, but never for a bad index.

    Args:
        records: the store's folder or URL. With None, only `identify` can find anything.
        index: the landmark index, if it is not the one in the store's folder.
        keys: only what one of these signed is ever reported. Validity dates are not checked.
        backbone: the `robust` scheme's watermark networks.
    """

    def __init__(
        self, records: StrPath | None, index: StrPath | None, keys: Keyring, backbone: Backbone
    ) -> None:
        place = None if records is None else path_text("records", records)
        self._backbone = backbone
        # What a user must run to bring the index up to date.
        self.indexing_command = shlex.join(
            ["readme-jax", "records", "index", without_credentials(place or "")]
            + ([] if index is None else ["--index", os.fspath(index)])
        )
        self._signings = Signings(place, keys, backbone)
        self._path: Path | None = None if place is None else index_path(place, index)
        self._freshness = Freshness(self._signings, is_folder=bool(place and not is_url(place)))

    @property
    def has_index(self) -> bool:
        """Whether there is a landmark index to search. It may still turn out to be unusable."""
        return self._path is not None and os.path.lexists(self._path)

    def trace(self, view: View) -> IndexSearch:
        """Searches the index for the signed picture that all or part of `view` comes from."""
        if self._path is None:
            return IndexSearch(None, IndexState.NONE)
        if not os.path.lexists(self._path):
            return IndexSearch(None, *self._freshness.without_index())
        try:
            with open_to_read(self._path) as index:
                self._freshness.check_store(self._path, index)
                found = CandidateSearch(self._backbone, self._signings, index, view).run()
                if found and found.passed:
                    return IndexSearch(found, IndexState.CURRENT)
                return IndexSearch(found, self._freshness.state(self._path, index))
        except (Unusable, Inaccessible) as problem:
            log.debug("tracing: the landmark index %s", problem)
            return IndexSearch(None, IndexState.UNUSABLE, str(problem))

    def identify(
        self, view: View, record: Record, homography: Array, sent: Sequence[Record] = ()
    ) -> Trace:
        """Scores a copy's watermark against every signature of a picture that it resembles.

        It needs no index, though one makes it quicker.

        Args:
            homography: `(3, 3)`, from the signed picture as a unit square to the view's pixels.
            sent: the records already fetched for the copy's fingerprint. If the store is a web
                host, these are used and no further request is made.

        Raises:
            Damaged: if the record's reference cannot be decoded.
        """
        read_record: Callable[[str], Record | None]
        if self._signings.store:
            messages, read_record = self._rival_messages(record), self._signings.record
        else:
            records = {each.statement.mark_id: each for each in (record, *sent)}
            recovered = {name: self._signings.message_of(each) for name, each in records.items()}
            messages = {name: message for name, message in recovered.items() if message}
            read_record = records.get
        copy, reference = TracedCopy(view), Reference(record)
        return Trial(self._backbone, read_record, copy, record, reference, messages).near(
            homography
        )

    def _rival_messages(self, record: Record) -> dict[str, bytes]:
        if self._path and self.has_index:
            with suppress(Unusable, Inaccessible), open_to_read(self._path) as index:
                return rival_messages(self._signings, record, index)
        return rival_messages(self._signings, record, None)
