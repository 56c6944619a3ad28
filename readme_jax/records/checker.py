"""The verifier's side: adding what a record shows to what the pixels showed."""

from collections.abc import Iterator
from dataclasses import replace

from readme_jax.errors import ReadmeError
from readme_jax.files.storage import StrPath
from readme_jax.imaging.geometry import Affine
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.keys.keyring import Keyring
from readme_jax.notes import Note
from readme_jax.records.bindings import FINGERPRINT, MARK, fingerprint
from readme_jax.records.boxes import Damaged
from readme_jax.records.compare import compare_marked, compare_unmarked
from readme_jax.records.embedded import Embedded, embedded_in
from readme_jax.records.exact import is_exact
from readme_jax.records.lookup import lookup_in, records_in
from readme_jax.records.record import Record
from readme_jax.records.reference import reference_pixels
from readme_jax.results import RecordWords
from readme_jax.schemes import scheme_of
from readme_jax.verdict.findings import Evidence, Finding, Reading, Unvouched
from readme_jax.verdict.policy import Observation


class RecordChecker:
    """Threads may share one. With no `records`, it looks only in the file."""

    def __init__(self, keys: Keyring, records: StrPath | None) -> None:
        self._keys = keys
        self._lookup = None if records is None else lookup_in(records)

    def with_record(
        self, evidence: Evidence, picture: Picture, view: View, data: bytes | None
    ) -> Evidence:
        """For a picture whose mark was read. Only that very signing's record will do."""
        reading, notes = evidence.reading, list[Finding]()
        if not reading.record_made:
            return evidence
        embedded = embedded_in(data) if data else None
        for record in self._of_signing(reading, embedded, notes):
            try:
                found = _exact(record, data, embedded) or compare_marked(
                    record, picture, view, evidence
                )
            except Damaged:
                continue
            evidence = replace(
                evidence, findings=(*evidence.findings, *found), words=_words(record)
            )
            break
        return replace(evidence, findings=(*evidence.findings, *notes))

    def by_look(
        self, unvouched: Unvouched, picture: Picture, view: View, data: bytes | None
    ) -> Evidence | Unvouched:
        """For a picture with no mark. A record that fails is no evidence: it may be a burst's."""
        embedded = embedded_in(data) if data else None
        own = [*filter(None, records_in(embedded.store, self._keys))] if embedded else []
        if not own and not self._lookup:
            return unvouched
        notes = list[Finding]()
        stored = self._stored(FINGERPRINT, fingerprint(view.rgb), notes)
        proposed = [*(r for each in stored for r in records_in(each, self._keys) if r), *own]
        passed = []
        for record in {(r.statement.key_id, r.statement.mark_id): r for r in proposed}.values():
            try:
                found = compare_unmarked(record, picture, view)
            except Damaged:
                continue
            passed += [_evidence(record, picture, found)] if found else []
        valid = [e for e in passed if self._keys.valid_at(e.reading.key, e.reading.time)]
        if valid:
            return valid[0] if len(valid) == 1 else _earliest(valid)
        if passed:
            return Unvouched(marked=True, notes=(Note.KEY_OUT_OF_DATE.worded(),))
        said = [Note.RECORD_LOOKUP_FAILED.worded(**failure.details) for failure in notes]
        if own:
            said.append(Note.RECORD_NOT_ITS_OWN.worded())
        return replace(unvouched, notes=(*unvouched.notes, *said))

    def _of_signing(
        self, reading: Reading, embedded: Embedded | None, notes: list[Finding]
    ) -> Iterator[Record]:
        """The store is asked only if the file's own record is not taken."""

        def its_own(store: bytes) -> Iterator[Record]:
            for record in filter(None, records_in(store, self._keys)):
                if (record.key, record.statement.mark_id) == (reading.key, reading.mark_id):
                    yield record

        if embedded:
            yield from its_own(embedded.store)
            notes.append(_not_used("file"))
        if self._lookup:
            said = len(notes)
            stored = self._stored(MARK, bytes.fromhex(str(reading.mark_id)), notes)
            for store in stored:
                yield from its_own(store)
            if len(notes) == said:
                notes.append(
                    _not_used("store") if stored else Finding(Observation.RECORD_NOT_FOUND)
                )

    def _stored(self, algorithm: str, value: bytes, notes: list[Finding]) -> list[bytes]:
        try:
            return list(self._lookup(algorithm, value)) if self._lookup else []
        except ReadmeError as error:
            notes.append(Finding(Observation.RECORD_LOOKUP_FAILED, details={"error": error}))
            return []


def _not_used(place: str) -> Finding:
    return Finding(Observation.RECORD_NOT_USED, details={"place": place})


def _exact(record: Record, data: bytes | None, embedded: Embedded | None) -> list[Finding]:
    if not data or not is_exact(record, data, embedded):
        return []
    side = max(record.statement.width, record.statement.height)
    reference = reference_pixels(record.reference)
    return [Finding(Observation.EXACT_FILE, side, reference=reference)]


def _words(record: Record) -> RecordWords:
    return RecordWords(creator=record.statement.creator, caption=record.statement.caption)


def _evidence(record: Record, picture: Picture, findings: list[Finding]) -> Evidence:
    said = record.statement
    reading = Reading(
        key=record.key,
        time=said.time,
        format_version=said.format_version,
        mark_id=said.mark_id,
        source=said.source,
        record_made=True,
        placement=Affine.scaling(*picture.size),
    )
    remark = Finding(Observation.MATCHED_BY_LOOK)
    return Evidence(scheme_of(record.key), reading, (*findings, remark), words=_words(record))


def _earliest(passed: list[Evidence]) -> Evidence:
    first = min(passed, key=lambda each: each.reading.time)
    return replace(
        first,
        reading=replace(first.reading, mark_id=None, source=None),
        findings=(
            *first.findings,
            Finding(Observation.SEVERAL_RECORDS, details={"count": len(passed)}),
        ),
        words=None,
    )
