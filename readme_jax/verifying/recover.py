"""Step 1: finding a signature for the copy by one of the verifier's keys.

The watermark is tried first. If it cannot be decoded, the signer's records are searched: by
perceptual hash for a whole copy, and then by local features (landmarks) for a piece of one.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from readme_jax.errors import ReadmeError
from readme_jax.evidence.findings import Finding, Reading, Unvouched
from readme_jax.evidence.observations import Observation
from readme_jax.imaging.geometry import Affine, Placement, polygon_area
from readme_jax.interface import Scheme
from readme_jax.keys.keyring import Keyring
from readme_jax.notes import Note
from readme_jax.records.bindings import FINGERPRINT, MARK, fingerprint
from readme_jax.records.boxes import Damaged
from readme_jax.records.embedded import embedded_in
from readme_jax.records.exact import is_exact
from readme_jax.records.lookup import Lookup, records_in
from readme_jax.records.record import Record
from readme_jax.records.signed_picture import could_be_whole_copy, signed_picture_in
from readme_jax.timing import stage
from readme_jax.tracing.results import IndexState, Trace
from readme_jax.tracing.tracer import Tracer
from readme_jax.verifying.match import Copy, Lead, Match, piece_at

# After one watermark is decoded, the rest of the copy is searched for a second signed picture. That
# is skipped if the first fills more than `MAX_ALONE_SHARE` of the copy, or if the rest is as
# uniform as a border, judged by its standard deviation.
MAX_ALONE_SHARE = 0.9
MIN_SURROUND_CONTRAST_LEVELS = 6
# Dilates the first picture's mask, so that its own edge does not count as part of the rest.
EDGE_MARGIN = np.ones((9, 9), np.uint8)


@dataclass(frozen=True)
class Search:
    """Where a verifier may look for a signing."""

    keys: Keyring
    schemes: Sequence[Scheme[Any, Any]]
    lookup: Lookup | None  # finds records in the user's store
    tracer: Tracer | None  # correlates a damaged watermark with those of the stored records
    quick: bool  # do not search for a watermark that was cropped, turned or moved
    traces: bool  # search the landmark index, if there is one


def recover(copy: Copy, search: Search) -> Iterator[Lead]:
    """Yields the candidates from each search method, the most reliable method first.

    It always yields at least once, though the list of candidates may be empty.
    """
    lead = _by_mark(copy, search)
    yield lead
    # Stop if a watermark was fully decoded but no valid key had signed it. The picture is then
    # reported as such, without searching the records for one that looks like it.
    if lead.otherwise.marked_by:
        return
    with stage("look it up"):
        lead = _by_fingerprint(copy, search, lead.otherwise)
    yield lead
    if search.tracer and search.traces:
        with stage("trace it"):
            lead = _by_landmarks(copy, search.tracer, search.keys, lead.otherwise)
        yield lead


def _match(copy: Copy, reading: Reading, keys: Keyring, **fields: Any) -> Match:
    """Builds a `Match`, and notes in it whether the key was valid at the time of signing."""
    return Match(copy, reading, in_date=keys.valid_at(reading.key, reading.time), **fields)


def _by_mark(copy: Copy, search: Search) -> Lead:
    """Asks each scheme to decode its watermark from the pixels, and to check the signature."""
    otherwise = Unvouched()
    for scheme in search.schemes:
        with stage("read the mark"):
            found = scheme.read(copy.view, search.keys, search.quick)
        if isinstance(found, Reading):
            match = _match(copy, found, search.keys, scheme=scheme)
            if match.in_date:
                match = _largest_picture(_with_its_record(match, search), search)
                return Lead([match], otherwise)
            found = Unvouched(scheme.name, (Note.KEY_OUT_OF_DATE.worded(),))
        if found.marked_by or (found.notes and not otherwise.marked_by):
            otherwise = found
    return Lead([], otherwise)


def _with_its_record(match: Match, search: Search) -> Match:
    """Adds the signer's record for a decoded watermark, from the file or else from the store."""
    if not match.reading.record_made:
        return match
    remarks = []
    file = match.copy.file
    embedded = embedded_in(file) if file else None
    found = _first_own_record(match, [embedded.store], search.keys) if embedded else None
    if embedded and not found:
        remarks.append(Finding(Observation.RECORD_NOT_USED, details={"place": "file"}))
    if search.lookup and not found:
        try:
            stored = list(search.lookup(MARK, bytes.fromhex(str(match.reading.mark_id))))
        except ReadmeError as error:
            remarks.append(Finding(Observation.RECORD_LOOKUP_FAILED, details={"error": error}))
        else:
            found = _first_own_record(match, stored, search.keys)
            if not stored:
                remarks.append(Finding(Observation.RECORD_NOT_FOUND))
            elif not found:
                remarks.append(Finding(Observation.RECORD_NOT_USED, details={"place": "store"}))
    exact = bool(found and found.record and file and is_exact(found.record, file, embedded))
    traceable = bool(found and search.traces and search.tracer and search.tracer.has_index)
    return replace(found or match, exact=exact, remarks=tuple(remarks), traceable=traceable)


def _largest_picture(match: Match, search: Search) -> Match:
    """Searches the area around a decoded picture for a second signed picture, as in a collage.

    Returns the match for the larger of the two, or `match` itself if there is no second one.
    """
    view, placement = match.copy.view, match.reading.placement
    if not (search.traces and search.tracer and search.tracer.has_index and placement):
        return match
    corners = placement.then(view.from_file).corners()
    if polygon_area(corners.clip(0, view.box[2:])) > MAX_ALONE_SHARE * np.prod(view.box[2:]):
        return match
    mask = cv2.fillConvexPoly(np.zeros(view.rgb.shape[:2], np.uint8), corners.astype(int), (1,))
    inside = cv2.dilate(mask, EDGE_MARGIN) > 0
    if inside.all() or view.brightness[~inside].std() < MIN_SURROUND_CONTRAST_LEVELS:
        return match
    surround = replace(view, rgb=np.where(inside[..., None], np.uint8(128), view.rgb))
    with stage("trace it"), suppress(ReadmeError, Damaged):
        trace = search.tracer.trace(surround).trace
        if trace and trace.passed:
            other = _match_of_trace(match.copy, trace, search.keys)
            if other.in_date:
                larger = other if trace.placement.area > inside.sum() else match
                several = Finding(Observation.SEVERAL_PICTURES)
                return replace(larger, remarks=(*larger.remarks, several))
    return match


def _first_own_record(match: Match, stores: list[bytes], keys: Keyring) -> Match | None:
    """Returns the match with the first undamaged record that has its key and its `mark_id`."""
    wanted = (match.reading.key, match.reading.mark_id)
    for record in _records_in(stores, keys):
        if (record.key, record.statement.mark_id) == wanted:
            try:
                return replace(match, record=record, signed=signed_picture_in(record))
            except Damaged:
                continue
    return None


def _records_in(stores: list[bytes], keys: Keyring) -> Iterator[Record]:
    """Yields the records in these C2PA manifest stores that one of the keys vouches for."""
    for store in stores:
        yield from filter(None, records_in(store, keys))


def _by_fingerprint(copy: Copy, search: Search, otherwise: Unvouched) -> Lead:
    """Proposes the store's records that have a similar fingerprint, and any inside the file."""
    notes, stored = list(otherwise.notes), []
    failure: ReadmeError | None = None
    if search.lookup:
        try:
            stored = list(search.lookup(FINGERPRINT, fingerprint(copy.view.rgb)))
        except ReadmeError as error:
            failure = error
    embedded = embedded_in(copy.file) if copy.file else None
    in_file = list(_records_in([embedded.store], search.keys)) if embedded else []
    if in_file:
        notes.append(Note.RECORD_NOT_ITS_OWN.worded())

    def whole(records: Iterable[Record]) -> list[Record]:
        return [each for each in records if could_be_whole_copy(copy.view, each.statement)]

    in_store, in_file = whole(_records_in(stored, search.keys)), whole(in_file)
    try:
        trace = _best_score(copy, search.tracer, in_store, in_file)
    except ReadmeError as error:
        trace, failure = None, error
    remarks = [Finding(Observation.MATCHED_BY_LOOK)]
    if failure:
        notes.append(Note.RECORD_LOOKUP_FAILED.worded(error=failure))
        remarks.append(Finding(Observation.RECORD_LOOKUP_FAILED, details={"error": failure}))
    records = whole([trace.record, *trace.rivals]) if trace and trace.passed else in_store + in_file
    distinct = {(each.statement.key_id, each.statement.mark_id): each for each in records}
    placement: Placement = Affine.scaling(*copy.picture.size)
    matches = []
    for record in distinct.values():
        with suppress(Damaged):
            match = _match_of_record(copy, record, placement, trace, search.keys)
            matches.append(replace(match, remarks=tuple(remarks), by_look=True))
    return Lead(matches, replace(otherwise, notes=tuple(notes)))


def _best_score(
    copy: Copy, tracer: Tracer | None, in_store: list[Record], in_file: list[Record]
) -> Trace | None:
    """Correlates the copy's watermark with that of every signing of these records' pictures.

    Returns the best result. A perceptual hash cannot tell two signings of one picture apart, so
    only this correlation can identify one.
    """
    if tracer is None:
        return None
    traces, whole = [], Affine.onto(copy.view.box).matrix
    for records in (in_store, in_file):
        # One undamaged record is enough, since the store's similar records are scored with it.
        for record in records:
            with suppress(Damaged):
                traces.append(tracer.identify(copy.view, record, whole, in_store))
                break
    # The file's record may be missing from the store, and so from the first result. A result that
    # found a close rival therefore overrules one that found none.
    return max(traces, key=lambda each: (each.passed, bool(each.rivals), each.score), default=None)


def _by_landmarks(copy: Copy, tracer: Tracer, keys: Keyring, otherwise: Unvouched) -> Lead:
    """Searches the index of local features for a signed picture that appears in the copy."""
    try:
        trace, index_state, problem = tracer.trace(copy.view)
        if trace and trace.passed:
            return Lead([_match_of_trace(copy, trace, keys)], otherwise)
    except Damaged:
        return Lead([], otherwise)
    except ReadmeError as error:
        notes = [Note.RECORD_LOOKUP_FAILED.worded(error=error)]
    else:
        notes = [Note.RESEMBLES_RECORD.worded()] if trace else []
        if index_state is IndexState.OUT_OF_DATE:
            notes.append(Note.INDEX_OUT_OF_DATE.worded(command=tracer.indexing_command))
        elif index_state is IndexState.UNUSABLE:
            notes.append(Note.INDEX_UNUSABLE.worded(problem=problem))
    return Lead([], replace(otherwise, notes=(*otherwise.notes, *notes)))


def _match_of_trace(copy: Copy, trace: Trace, keys: Keyring) -> Match:
    piece = piece_at(trace.placement, copy.view)
    match = _match_of_record(copy, trace.record, piece.placement, trace, keys)
    remarks = [Finding(Observation.TRACED)]
    if trace.more_pictures:
        remarks.append(Finding(Observation.SEVERAL_PICTURES))
    return replace(match, piece=piece, remarks=tuple(remarks))


def _match_of_record(
    copy: Copy, record: Record, placement: Placement, trace: Trace | None, keys: Keyring
) -> Match:
    """Builds the match for a signing that is known only from its record.

    Raises:
        Damaged: if the record's images cannot be decoded.
    """
    statement = record.statement
    reading = Reading(
        key=record.key,
        time=statement.time,
        format_version=statement.format_version,
        mark_id=statement.mark_id,
        source=statement.source,
        record_made=True,
        bit_accuracy=trace.bit_accuracy if trace else None,
        placement=placement,
    )
    signed = signed_picture_in(record)
    return _match(copy, reading, keys, record=record, signed=signed, trace=trace)
