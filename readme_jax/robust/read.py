"""Reading a claim: where the mark should be, and failing that, wherever the search suggests."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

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
from readme_jax.robust.decoding.aided import decode_aided
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.locate.refine import distance, fit_of, read_aligned, refine
from readme_jax.robust.locate.search import candidates
from readme_jax.robust.mark.cells import read_cells
from readme_jax.robust.mark.strength import likely_scales
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.findings import Unvouched
from readme_jax.verdict.policy import log

MARK_CLEAR = 9.5  # a pilot score so high that the other scale is not worth reading
MOST_CANDIDATES = 4  # each may cost dozens of reads to improve
SAME_PLACE = 0.5  # frame pixels: a candidate so near to another would be improved to the same end


class Decoded(NamedTuple):
    """A message that meets the code's checks. Its signature has not been checked yet."""

    message: Array
    alignment: Alignment
    log_odds: Array  # the decoder's own, at that alignment
    aided: bool = False


def read_claim(
    backbone: Backbone, view: View, keys: Keyring, quick: bool
) -> RobustReading | Unvouched:
    """Finds the claim in a picture, and the key that signed it. `quick` forbids a search."""
    direct = _read_in_place(backbone, view)
    score = layout.pilot_score(direct[0][1])
    log.debug("pilots: a score of %.1f in place; a mark has over %.1f", score, MARK_PRESENT)
    hints = keys.hints
    for alignment, log_odds in _candidates(backbone, direct, quick):
        decoded = _decode_improving(backbone, alignment, log_odds, hints)
        if decoded := decoded or _decode_through_profiles(backbone, alignment, log_odds, hints):
            return _vouched(backbone, decoded, keys)
    return Unvouched(notes=(Note.TRACES.worded(),) if score > MARK_PRESENT else ())


def _read_in_place(backbone: Backbone, view: View) -> list[tuple[Alignment, Array]]:
    """Reads the cells as if the mark fills the picture, at one scale or both, the best first."""
    readings = []
    for scale in likely_scales(view.size):
        alignment = Alignment(view, view.box, scale)
        readings.append((alignment, read_cells(backbone, alignment.frame, scale)))
        if layout.pilot_score(readings[-1][1]) > MARK_CLEAR:
            break
    return sorted(readings, key=lambda reading: -layout.pilot_score(reading[1]))


def _candidates(
    backbone: Backbone, direct: list[tuple[Alignment, Array]], quick: bool
) -> Iterator[tuple[Alignment, Array]]:
    """Yields each alignment whose pilots match, with its log-odds."""
    whole, log_odds = direct[0]
    tried = []
    if layout.pilot_score(log_odds) > MARK_PRESENT:
        tried.append(whole.placement)
        yield whole, log_odds
    if not quick:
        by_scale = {alignment.scale: cells for alignment, cells in direct}
        scales = [scale for scale in likely_scales(whole.view.size) if scale in by_scale]
        found = candidates(backbone, whole.view, {scale: by_scale[scale] for scale in scales})
        new = (a for a in found if all(distance(old, a.placement) > SAME_PLACE for old in tried))
        for alignment in islice(new, MOST_CANDIDATES):
            tried.append(alignment.placement)
            log.debug("search: the pilots match in the box %s", _rounded_box(alignment))
            yield alignment, read_aligned(backbone, alignment)


def _decode(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int] | None
) -> Decoded | None:
    """Decodes plainly, and then with help. With no `hints` of keys, it gives no help."""
    message = decode_message(log_odds)
    log.debug(
        "decoding plainly, at scale %.1f and gain %.2f: %s",
        alignment.scale,
        alignment.gain,
        "failed" if message is None else "succeeded",
    )
    if message is not None:
        return Decoded(message, alignment, log_odds)
    message = None if hints is None else decode_aided(backbone, alignment, log_odds, hints)
    return None if message is None else Decoded(message, alignment, log_odds, aided=True)


def _decode_improving(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int] | None
) -> Decoded | None:
    """Improves the alignment's gain and place in turn, until its cells hold a message."""
    decoded = _decode(backbone, alignment, log_odds, hints)
    # A copy that fills the frame more likely has the wrong gain, and any other the wrong place.
    first, second = (better_gain, refine) if alignment.in_place else (refine, better_gain)
    for improve in (first, second, first):
        if decoded is None:
            improved, log_odds = improve(backbone, alignment, log_odds)
            if improved is not alignment:
                decoded = _decode(backbone, alignment := improved, log_odds, hints)
    return decoded


def _decode_through_profiles(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int] | None
) -> Decoded | None:
    """Dropping a wide profile scales the mark differently in each colour, so each is put back."""
    view = alignment.view
    for name in PROFILES if alignment.in_place and view.profile is None else ():
        log.debug("reading the mark as if the profile %s had been dropped", name)
        shown = replace(view, rgb=to_srgb(view.rgb, "RGB", profile_named(name)))
        restored = replace(alignment, view=shown)
        cells = read_cells(backbone, restored.frame, alignment.scale)
        clearer = fit_of(cells, None).mean() > fit_of(log_odds, None).mean()
        if decoded := _decode(backbone, restored, cells, hints if clearer else None):
            return decoded._replace(alignment=alignment, log_odds=log_odds)
    return None


def _vouched(backbone: Backbone, decoded: Decoded, keys: Keyring) -> RobustReading | Unvouched:
    """Checks the message's signature, which alone makes its claim worth anything."""
    if (opened := open_message(decoded.message, keys)) is None:
        log.debug("signature: none of the keys made it")
        # A weak mark can decode to a neighbour of its own codeword, so it is no sign of a stranger.
        return Unvouched(notes=(Note.TRACES.worded(),)) if decoded.aided else Unvouched(marked=True)
    body, key = opened
    if (claim := unpack(body)) is None:
        return Unvouched(marked=True, notes=(Note.NEWER_FORMAT.worded(),))
    reading = RobustReading(
        key=key,
        time=claim.time,
        format_version=claim.version,
        mark_id=mark_id(decoded.message),
        source=claim.source,
        record_made=claim.record_made,
        claim=claim,
        alignment=decoded.alignment,
        log_odds=decoded.log_odds,
        bits=layout.spread(ldpc.encode(decoded.message)),
        aided=decoded.aided,
    )
    return reading if decoded.alignment.in_place else refined(backbone, reading)


def refined(backbone: Backbone, reading: RobustReading) -> RobustReading:
    """Fits the alignment to the signed bits, now that they are known.

    If the mark then decodes plainly, it was only misaligned, and no longer counts as aided.
    """
    alignment, log_odds = reading.alignment, reading.log_odds
    for improve in (better_gain, refine, better_gain):
        alignment, log_odds = improve(backbone, alignment, log_odds, reading.bits)
    aided = reading.aided and decode_message(log_odds) is None
    return replace(reading, alignment=alignment, log_odds=log_odds, refined=True, aided=aided)


def _rounded_box(alignment: Alignment) -> list[float]:
    return [round(edge, 1) for edge in alignment.placement.box()]
