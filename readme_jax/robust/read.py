"""Reading a claim: where the mark should be, and failing that, wherever the search suggests."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from operator import itemgetter

from readme_jax.imaging.colour import to_srgb
from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone
from readme_jax.notes import Note
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.claim.layout import MARK_PRESENT
from readme_jax.robust.claim.message import mark_id, open_message, unpack
from readme_jax.robust.claim.profiles import PROFILES, profile_named
from readme_jax.robust.decoding import decode_message
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.locate.refine import belief, distance, read_aligned, refine
from readme_jax.robust.locate.search import candidates
from readme_jax.robust.mark.cells import frame_of, read_cells
from readme_jax.robust.mark.strength import likely_scales
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.findings import Unvouched
from readme_jax.verdict.policy import log

MARK_CLEAR = 9.5  # a pilot score so high that the other scale is not worth reading
MOST_CANDIDATES = 4  # each may cost dozens of reads to improve
SAME_PLACE = 0.5  # frame pixels: a candidate so near to another would be improved to the same end


def read_claim(
    backbone: Backbone, view: View, keys: Keyring, quick: bool
) -> RobustReading | Unvouched:
    direct = _read_in_place(backbone, view)
    score = max(score for score, _, _ in direct)
    log.debug("pilots: a score of %.1f in place; a mark has over %.1f", score, MARK_PRESENT)
    for alignment, log_odds in _candidates(backbone, direct, quick):
        if decoded := _decode_improving(backbone, alignment, log_odds, keys.hints):
            return _vouched(backbone, *decoded, keys)
        if (message := _through_profiles(backbone, alignment, keys.hints)) is not None:
            return _vouched(backbone, alignment, log_odds, message, keys)
    return Unvouched(notes=(Note.TRACES.worded(),) if score > MARK_PRESENT else ())


def _read_in_place(backbone: Backbone, view: View) -> list[tuple[float, Alignment, Array]]:
    """The pilots' score and the cells, at one scale or both, if the mark fills the picture."""
    readings = []
    for scale in likely_scales(view.size):
        alignment = Alignment(view, view.box, scale)
        log_odds = read_cells(backbone, alignment.frame, scale)
        readings.append((layout.pilot_score(log_odds), alignment, log_odds))
        if readings[-1][0] > MARK_CLEAR:
            break
    return readings


def _candidates(
    backbone: Backbone, direct: list[tuple[float, Alignment, Array]], quick: bool
) -> Iterator[tuple[Alignment, Array]]:
    score, whole, log_odds = max(direct, key=itemgetter(0))
    tried = []
    if score > MARK_PRESENT:
        tried.append(whole.placement)
        yield whole, log_odds
    if not quick:
        found = candidates(backbone, whole.view, {a.scale: cells for _, a, cells in direct})
        new = (a for a in found if all(distance(old, a.placement) > SAME_PLACE for old in tried))
        for alignment in islice(new, MOST_CANDIDATES):
            tried.append(alignment.placement)
            yield alignment, read_aligned(backbone, alignment)


def _through_profiles(
    backbone: Backbone, alignment: Alignment, hints: Sequence[int]
) -> Array | None:
    """Dropping a wide profile scales the mark differently in each colour, so each is put back."""
    view = alignment.view
    for name in PROFILES if alignment.in_place and view.profile is None else ():
        shown = replace(view, rgb=to_srgb(view.rgb, "RGB", profile_named(name)))
        log_odds = read_cells(backbone, frame_of(shown.brightness), alignment.scale)
        if (message := decode_message(log_odds, 1.0, hints)) is not None:
            return message
    return None


def _decode_improving(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int]
) -> tuple[Alignment, Array, Array] | None:
    """The first alignment at which the cells hold a codeword, their log-odds, and the message."""

    def decoded(at: Alignment, cells: Array) -> Array | None:
        return decode_message(cells, 1.0 if at.in_place else belief(at.place, at.source.box), hints)

    message = decoded(alignment, log_odds)
    # A copy that fills the frame more likely has the wrong gain, and any other the wrong place.
    first, second = (better_gain, refine) if alignment.in_place else (refine, better_gain)
    for improve in (first, second, first):
        if message is None:
            improved, log_odds = improve(backbone, alignment, log_odds)
            message = None if improved is alignment else decoded(improved, log_odds)
            alignment = improved
    return None if message is None else (alignment, log_odds, message)


def _vouched(
    backbone: Backbone,
    alignment: Alignment,
    log_odds: Array,
    message: Array,
    keys: Keyring,
) -> RobustReading | Unvouched:
    if (opened := open_message(message, keys)) is None:
        return Unvouched(marked=True)
    body, key = opened
    if (claim := unpack(body)) is None:
        return Unvouched(marked=True, notes=(Note.NEWER_FORMAT.worded(),))
    bits = layout.spread(ldpc.encode(message))
    reading = RobustReading(
        key=key,
        time=claim.time,
        format_version=claim.version,
        mark_id=mark_id(message),
        source=claim.source,
        record_made=claim.record_made,
        claim=claim,
        alignment=alignment,
        log_odds=log_odds,
        bits=bits,
    )
    return reading if alignment.in_place else refined(backbone, reading)


def refined(backbone: Backbone, reading: RobustReading) -> RobustReading:
    """Fits the alignment to the signed bits, now that they are known."""
    alignment, log_odds = reading.alignment, reading.log_odds
    for improve in (better_gain, refine, better_gain):
        alignment, log_odds = improve(backbone, alignment, log_odds, reading.bits)
    return replace(reading, alignment=alignment, log_odds=log_odds, refined=True)
