"""Searches for the mark in a copy that was turned, tilted, cropped, or put on a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.imaging.geometry import INVERSES, Affine, Box, extent
from readme_jax.imaging.picture import turned
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.layout import PILOT_SIGNS
from readme_jax.robust.locate.alignment import Alignment, align, frame_at
from readme_jax.robust.locate.gain import SCAN_RATIO, other_gains, scale_and_gain
from readme_jax.robust.locate.lattice import STRONG_HEIGHT, Lattice, lattices
from readme_jax.robust.locate.refine import belief, best_place, distance
from readme_jax.robust.locate.tilt import can_straighten
from readme_jax.robust.locate.windows import MIN_SIDE_PIXELS, windows
from readme_jax.robust.mark.cells import read_cells

# The z-score by which the known pilot bits must match for a position to be accepted. In an unmarked
# picture, the best of all offsets and orientations seldom passes 5.
MIN_PILOT_SCORE = 5.6
# A lower threshold, used when the synchronisation template has already proved that a watermark is
# there. It helps with crops, since half of a watermark scores 7 at best.
MIN_PILOT_SCORE_IF_SURE = 4.9
CLEAR_PILOT_SCORE = 7.0  # with a match this good, no other watermark amplitude is tried

# These limit the time spent on an unsigned picture, in which JPEG's blocks or stripes can look like
# the watermark's grid of cells (a lattice).
MAX_READS = 14  # runs of the decoder
MAX_LATTICES = 6
MAX_WEAK_LATTICES = 2

# The numbers of watermark cells, across and down, to expect in the searched area. The spectrum is
# searched once for each pair. The comment beside a pair says how much of the signed picture an area
# with that many cells shows.
WINDOW_TUNINGS = ((56, 56),)  # most of the signed picture
WHOLE_VIEW_TUNINGS = (
    *WINDOW_TUNINGS,
    (36, 54),  # about half of its width
    (54, 36),  # about half of its height
    (90, 80),  # all of it, with a margin around it
)

# The scores of the synchronisation template, in standard deviations of noise, that prove that a
# watermark is present.
SURE_TEMPLATE_HEIGHT = 9.0  # for any lattice
CONFIRMING_TEMPLATE_HEIGHT = 5.5  # for a lattice whose overall score is strong

IN_PLACE_FRAME_PIXELS = 2.0  # a lattice this close to an area's edges is taken to fill the area
SAME_LATTICE_FRAME_PIXELS = 0.25  # lattices closer than this read alike, so only one is tried
COMMON_ASPECTS = (4 / 3, 3 / 2, 16 / 9, 16 / 10)
# The range of centred crops to try. Each limit is the length cut from one side, as a share of the
# length that remains.
MIN_CROP_SHARE = 0.01  # a smaller cut does not count as a crop
MAX_CROP_SHARE = 0.3  # a larger cut leaves too little of the watermark to read
# The largest offset tried between a guessed position and the watermark. A larger one would leave
# too few of the known pilot bits to match.
MAX_OFFSET_CELLS = CELLS // 2
CORRELATION_SHAPE = (CELLS + MAX_OFFSET_CELLS,) * 2  # zero-padded for the FFT


@dataclass(frozen=True)
class _Guess:
    """A position at which to try reading the watermark. It may be off by whole cells."""

    place: Affine
    window: Box | None
    scales: Sequence[float]  # the watermark amplitudes to try there, in order
    # The synchronisation template proves that a watermark is here, so `MAX_READS` does not apply.
    sure: bool = False
    # The grid scored highly in the spectrum, so a poor match of the pilot bits gets a second read.
    strong: bool = False


def candidates(backbone: Backbone, view: View, direct: dict[float, Array]) -> Iterator[Alignment]:
    """Yields the alignments at which the watermark's known pilot bits match, cheapest first.

    `direct` holds the `(64, 64)` log-odds that were read as if the watermark filled the copy, for
    each quantisation step (scale) tried. Those are checked first for a rotation or a shift, which
    costs no run of the decoder.
    """
    if min(view.size) < MIN_SIDE_PIXELS:
        return
    whole = Affine.onto(view.box)
    for scale, log_odds in direct.items():
        score, place, orientation = _match_pilots(log_odds, whole)
        if score > MIN_PILOT_SCORE and (
            orientation != 1 or distance(whole, place) > IN_PLACE_FRAME_PIXELS
        ):
            yield align(view, place, orientation, scale)
    spent = 0
    for guess in _guesses(backbone, view, list(direct)):
        too_costly = spent + len(guess.scales) > MAX_READS and not guess.sure
        if too_costly or not can_straighten(view, guess.place.tilt):
            continue
        spent += len(guess.scales)
        frame = frame_at(view, guess.place)
        weights, matches = belief(guess.place, guess.window or view.box), {}
        for product in guess.scales:
            matches[product] = _match_pilots(
                read_cells(backbone, frame, product) * weights, guess.place
            )
            if matches[product][0] > CLEAR_PILOT_SCORE:
                break
        product = max(matches, key=lambda each: matches[each][0])
        score, place, orientation = matches[product]
        if score <= MIN_PILOT_SCORE and guess.strong and spent < MAX_READS:
            # The decoder works best when its patches line up with the signed ones, so read
            # again at the offset that the best pilot match suggests.
            spent += 1
            cells = read_cells(backbone, frame_at(view, place), product)
            weights = belief(place, guess.window or view.box)
            score, place, orientation = _match_pilots(cells * weights, place)
        if score > (MIN_PILOT_SCORE_IF_SURE if guess.sure else MIN_PILOT_SCORE):
            scale, gain = scale_and_gain(product)
            yield replace(align(view, place, orientation, scale, guess.window), gain=gain)


def _guesses(backbone: Backbone, view: View, scales: list[float]) -> Iterator[_Guess]:
    """Yields the positions at which the watermark may lie, the likeliest first.

    These are rectangles inside a border or on a page, grids of cells (lattices) found in the
    spectrum, variations on the best grid, and last the centred crops of common aspect ratios.
    """
    inner = windows(view)
    found: list[tuple[Lattice, Box | None]] = []
    for window in inner:
        yield _Guess(Affine.onto(window), window, scales)
    for lattice, area in islice(_lattices(view, inner), MAX_LATTICES):
        if not any(
            distance(lattice.place, old.place) < SAME_LATTICE_FRAME_PIXELS and area == at
            for old, at in found
        ):
            yield _Guess(
                lattice.place, area, scales, _is_mark(lattice), lattice.height > STRONG_HEIGHT
            )
        found.append((lattice, area))
    if found:
        highest = max(found, key=lambda pair: pair[0].height)
        yield from _variants(backbone, view, scales, *highest)
        # Also try the grid that best matches the synchronisation template. The overall score also
        # counts the peaks from the cells' spacing, which can favour a grid that is half a cell off.
        lattice, area = max(found, key=lambda pair: pair[0].template)
        if lattice is not highest[0] and _is_mark(lattice):
            yield _Guess(best_place(backbone, view, lattice.place, 1.0, area), area, scales, True)
    for box in _centred_crops(view):
        yield _Guess(Affine.onto(box), None, scales)


def _is_mark(lattice: Lattice) -> bool:
    """Whether a grid matches the synchronisation template well enough to prove a watermark.

    The grid's overall score (`height`) cannot prove one, because JPEG's blocks form a grid too.
    """
    return lattice.template > (
        CONFIRMING_TEMPLATE_HEIGHT if lattice.height > STRONG_HEIGHT else SURE_TEMPLATE_HEIGHT
    )


def _lattices(view: View, inner: list[Box]) -> Iterator[tuple[Lattice, Box | None]]:
    """Yields each grid of cells found in the spectrum, with the box that it was found in.

    The box is one of `inner`, or None for the whole copy. Grids with a high score come as soon as
    they are found, and the best few of the others at the end.
    """
    weak = []
    for window in (*inner[:2], None):
        area = window or view.box
        for lattice in lattices(
            view.brightness, area, WINDOW_TUNINGS if window else WHOLE_VIEW_TUNINGS
        ):
            if distance(Affine.onto(area), lattice.place) < IN_PLACE_FRAME_PIXELS:
                lattice = replace(lattice, place=Affine.onto(area))
            if lattice.height > STRONG_HEIGHT:
                yield lattice, window
            else:
                weak.append((lattice, window))
    yield from sorted(weak, key=lambda pair: -pair[0].height)[:MAX_WEAK_LATTICES]


def _variants(
    backbone: Backbone, view: View, scales: list[float], lattice: Lattice, window: Box | None
) -> Iterator[_Guess]:
    """Yields nearby positions and other amplitudes to try for a grid that failed to decode."""
    sure = _is_mark(lattice)
    for place in lattice.rivals:
        yield _Guess(place, window, scales, sure)
    # Fine-tune the position before reading. In heavy texture, the watermark is readable only within
    # a quarter of a pixel at 1024×1024.
    if sure:
        yield _Guess(best_place(backbone, view, lattice.place, 1.0, window), window, scales, sure)
    if lattice.height > STRONG_HEIGHT or sure:
        # A faint synchronisation template suggests a smooth picture. Its watermark is readable over
        # a wide range of amplitudes, so larger steps between them are enough.
        ratio = SCAN_RATIO if sure else SCAN_RATIO**3
        yield _Guess(lattice.place, window, other_gains(scales[0], ratio), sure)


def _centred_crops(view: View) -> Iterator[Box]:
    """Yields where the whole photo would lie if the view were a centred crop of it.

    There is one box, extending beyond the view, for each common aspect ratio that could fit.
    """
    width, height = extent(view.box)
    for shape in (*COMMON_ASPECTS, *(1 / shape for shape in COMMON_ASPECTS[:2])):
        across, down = max(0, height * shape - width) / 2, max(0, width / shape - height) / 2
        if MIN_CROP_SHARE < across / width + down / height < MAX_CROP_SHARE:
            yield -across, -down, width + across, height + down


@cache
def _pilot_spectra() -> tuple[Array, Array]:
    """Returns the conjugate FFTs of the known pilot bits and of their mask, for correlation.

    Each has a first axis of 8, for the EXIF orientations.
    """
    signs = np.stack(
        [
            # Each cell's wave pattern is antisymmetric along both axes, so each flip inverts every
            # bit. The even EXIF orientations flip one axis.
            turned(PILOT_SIGNS, INVERSES.get(n, n)) * (1 if n % 2 else -1)
            for n in range(1, 9)
        ]
    )
    return np.fft.rfft2(signs, CORRELATION_SHAPE).conj(), np.fft.rfft2(
        np.abs(signs), CORRELATION_SHAPE
    ).conj()


def _match_pilots(log_odds: Array, place: Affine) -> tuple[float, Affine, int]:
    """Correlates `(64, 64)` log-odds with the known pilot bits, at every offset and orientation.

    Returns:
        The best pilot score, `place` shifted by that match's offset, and its EXIF orientation.
    """
    votes, (signs, places) = np.tanh(log_odds / 2), _pilot_spectra()
    agreement = np.fft.irfft2(np.fft.rfft2(votes, CORRELATION_SHAPE) * signs)
    chance = np.fft.irfft2(np.fft.rfft2(votes * votes, CORRELATION_SHAPE) * places)
    scores = agreement / np.sqrt(chance.clip(0) + 0.5)
    index, row, column = np.unravel_index(scores.argmax(), scores.shape)
    offset = (np.array([column, row]) + CORRELATION_SHAPE[0] // 2) % CORRELATION_SHAPE[
        0
    ] - CORRELATION_SHAPE[0] // 2
    return float(scores.max()), Affine.moving(*offset / CELLS).then(place), int(index) + 1
