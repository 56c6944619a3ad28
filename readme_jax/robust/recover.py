"""Finds and decodes the signed payload: first assuming an uncropped copy, then by searching."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from readme_jax.evidence.findings import NamedProfile, Unvouched
from readme_jax.explain import log
from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View, with_profile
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

# The watermark has one of two quantisation steps. If the known pilot bits match with a z-score
# above this at the first step tried, the other is not tried.
CLEAR_PILOT_SCORE = 9.5
# The most positions from the search that are tried. Fine-tuning each may run the decoder network
# dozens of times.
MAX_CANDIDATES = 4
# A position is skipped if it is this near to one already tried, in pixels at 1024×1024.
SAME_PLACE_FRAME_PIXELS = 0.5


class Decoded(NamedTuple):
    """A message that passes the LDPC code's parity checks. Its signature is not checked yet."""

    message: Array
    alignment: Alignment
    log_odds: Array  # as the decoder read them at that alignment, without priors
    aided: bool = False


def read_claim(
    backbone: Backbone, view: View, keys: Keyring, quick: bool
) -> RobustReading | Unvouched:
    """Decodes the claim and checks its signature. With `quick`, it does not search for it."""
    direct = _read_in_place(backbone, view)
    score = layout.pilot_score(direct[0][1])
    log.debug("pilots: a score of %.1f in place; a mark has over %.1f", score, MARK_PRESENT)
    hints = keys.hints
    for alignment, log_odds in _candidates(backbone, direct, quick):
        decoded = _decode_improving(backbone, alignment, log_odds, hints)
        if decoded := decoded or _decode_through_profiles(backbone, alignment, log_odds, hints):
            return _vouched(backbone, decoded, keys)
    return Unvouched(notes=(Note.TRACES.worded(),) if score > MARK_PRESENT else ())


def read_claim_plainly(backbone: Backbone, view: View, keys: Keyring) -> RobustReading | Unvouched:
    """Decodes the signed payload of a picture that was just signed, as the signer's own check.

    If the first try fails, only the watermark's amplitude is tuned. There is no search for a crop
    or a lost profile, since the picture has had neither. Priors are not used, since the signer
    requires the watermark to decode without them. Skipping these makes a picture that cannot carry
    the watermark fail quickly.
    """
    alignment, log_odds = _read_in_place(backbone, view)[0]
    if layout.pilot_score(log_odds) <= MARK_PRESENT:
        return Unvouched()
    decoded = _decode(backbone, alignment, log_odds, hints=None)
    if decoded is None:
        improved, log_odds = better_gain(backbone, alignment, log_odds)
        if improved is not alignment:
            decoded = _decode(backbone, improved, log_odds, hints=None)
    return _vouched(backbone, decoded, keys) if decoded else Unvouched()


def _read_in_place(backbone: Backbone, view: View) -> list[tuple[Alignment, Array]]:
    """Reads the watermark as if it fills the copy, and returns each alignment with its log-odds.

    It tries the likelier quantisation step (scale), and then the other unless the known pilot bits
    match clearly. The best match comes first.
    """
    readings = []
    for scale in likely_scales(view.size):
        alignment = Alignment(view, view.box, scale)
        readings.append((alignment, read_cells(backbone, alignment.frame, scale)))
        if layout.pilot_score(readings[-1][1]) > CLEAR_PILOT_SCORE:
            break
    return sorted(readings, key=lambda reading: -layout.pilot_score(reading[1]))


def _candidates(
    backbone: Backbone, direct: list[tuple[Alignment, Array]], quick: bool
) -> Iterator[tuple[Alignment, Array]]:
    """Yields each alignment at which the mark's known pilot bits are found, with its log-odds."""
    whole, log_odds = direct[0]
    tried = []
    if layout.pilot_score(log_odds) > MARK_PRESENT:
        tried.append(whole.placement)
        yield whole, log_odds
    if not quick:
        by_scale = {alignment.scale: cells for alignment, cells in direct}
        scales = [scale for scale in likely_scales(whole.view.size) if scale in by_scale]
        found = candidates(backbone, whole.view, {scale: by_scale[scale] for scale in scales})
        new = (
            a
            for a in found
            if all(distance(old, a.placement) > SAME_PLACE_FRAME_PIXELS for old in tried)
        )
        for alignment in islice(new, MAX_CANDIDATES):
            tried.append(alignment.placement)
            log.debug("search: the pilots match in the box %s", _rounded_box(alignment))
            yield alignment, read_aligned(backbone, alignment)


def _decode(
    backbone: Backbone, alignment: Alignment, log_odds: Array, hints: Sequence[int] | None
) -> Decoded | None:
    """Decodes the LDPC code, and if that fails retries with priors and corrected log-odds.

    `hints` are the prefixes of the keys' ids, used as priors. None skips the second try.
    """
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
    """Fine-tunes the watermark's assumed amplitude and position in turn, until it decodes."""
    decoded = _decode(backbone, alignment, log_odds, hints)
    # If the watermark fills the copy, its position is probably right, so the amplitude is tuned
    # first. Otherwise the position is.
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
    """Tries to decode the mark with each common wide colour profile applied.

    If such a profile was dropped, the mark's strength is off by a factor that varies with colour.
    """
    view = alignment.view
    for name in PROFILES if alignment.in_place and view.profile is None else ():
        log.debug("reading the mark as if the profile %s had been dropped", name)
        restored = replace(alignment, view=with_profile(view, profile_named(name)))
        cells = read_cells(backbone, restored.frame, alignment.scale)
        clearer = fit_of(cells, None).mean() > fit_of(log_odds, None).mean()
        if decoded := _decode(backbone, restored, cells, hints if clearer else None):
            return decoded._replace(alignment=alignment, log_odds=log_odds)
    return None


def _vouched(backbone: Backbone, decoded: Decoded, keys: Keyring) -> RobustReading | Unvouched:
    """Checks the message's signature against the keys, and unpacks the claim if it is valid."""
    if (opened := open_message(decoded.message, keys)) is None:
        log.debug("signature: none of the keys made it")
        # With priors, a weak watermark from a trusted key can decode to a wrong message, whose
        # signature then fails. So an unknown signer is reported only if no priors were needed.
        return (
            Unvouched(notes=(Note.TRACES.worded(),))
            if decoded.aided
            else Unvouched(marked_by="robust")
        )
    body, key = opened
    if (claim := unpack(body)) is None:
        return Unvouched(marked_by="robust", notes=(Note.NEWER_FORMAT.worded(),))
    reading = RobustReading(
        key=key,
        time=claim.time,
        format_version=claim.version,
        mark_id=mark_id(decoded.message),
        source=claim.source,
        record_made=claim.record_made,
        profile=NamedProfile(claim.profile, profile_named(claim.profile))
        if claim.profile
        else None,
        claim=claim,
        alignment=decoded.alignment,
        log_odds=decoded.log_odds,
        bits=layout.spread(ldpc.encode(decoded.message)),
        aided=decoded.aided,
    )
    return reading if decoded.alignment.in_place else refined(backbone, reading)


def refined(backbone: Backbone, reading: RobustReading) -> RobustReading:
    """Fine-tunes the watermark's position and amplitude against its bits, which are now known.

    If the watermark then decodes without priors, it was misaligned rather than weak, so `aided` is
    cleared.
    """
    alignment, log_odds = reading.alignment, reading.log_odds
    for improve in (better_gain, refine, better_gain):
        alignment, log_odds = improve(backbone, alignment, log_odds, reading.bits)
    aided = reading.aided and decode_message(log_odds) is None
    return replace(reading, alignment=alignment, log_odds=log_odds, refined=True, aided=aided)


def _rounded_box(alignment: Alignment) -> list[float]:
    return [round(edge, 1) for edge in alignment.placement.box()]
