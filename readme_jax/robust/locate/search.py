"""Finding the frame in a copy that was turned, tilted, cropped, or put in a border or a page."""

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
from readme_jax.robust.locate.gain import RUNG, other_gains, scale_and_gain
from readme_jax.robust.locate.lattice import STRONG, Lattice, lattices
from readme_jax.robust.locate.refine import belief, best_place, distance
from readme_jax.robust.locate.tilt import can_straighten
from readme_jax.robust.locate.windows import LEAST_SIDE, windows
from readme_jax.robust.mark.cells import read_cells

MATCH = 5.6  # pilot score: the best of all offsets and orientations seldom passes 5 by chance
SURE_MATCH = 4.9  # is enough where a mark is surely there; half of one scores 7 at the best
CLEAR_MATCH = 7.0  # no other scale or gain is worth reading
# These bound the cost of an unsigned picture, where JPEG's blocks and stripes make lattices too.
MOST_READS, MOST_LATTICES, WEAK_TRIED = 14, 6, 2
# Cells across and down: most of the picture, half of it either way, and all with room to spare.
IN_A_WINDOW = ((56, 56),)
ANYWHERE = (*IN_A_WINDOW, (36, 54), (54, 36), (90, 80))
# Heights of the template that chance does not reach: at any lattice, and at one that is strong.
SURE_TEMPLATE, CONFIRMING_TEMPLATE = 9.0, 5.5
IN_PLACE = 2.0  # frame pixels: a lattice this near to the picture's own edges is taken to fill it
SAME = 0.25  # frame pixels: lattices that are nearer than this read alike
USUAL_SHAPES = (4 / 3, 3 / 2, 16 / 9, 16 / 10)
FEED_CUTS = (0.01, 0.3)  # from each side: less is no crop, and more leaves too little to read
REACH = CELLS // 2  # cells by which a guess may miss the first; more leaves too little to match
PADDED = (CELLS + REACH,) * 2


@dataclass(frozen=True)
class _Guess:
    """A place for 64×64 cells that may lie on the mark's lattice, if not on its first cell."""

    place: Affine
    window: Box | None
    scales: Sequence[float]  # times the gain
    sure: bool = False  # of a mark, so that it is read whatever has been spent
    strong: bool = False  # its lattice is, so a poor match may be only because its patches are off


def candidates(backbone: Backbone, view: View, direct: dict[float, Array]) -> Iterator[Alignment]:
    """Yields the alignments whose pilots match, the cheapest to find first.

    `direct` holds the log-odds that were read in place, by their scale.
    """
    if min(view.size) < LEAST_SIDE:
        return
    whole = Affine.onto(view.box)
    for scale, log_odds in direct.items():
        score, place, orientation = _match_pilots(log_odds, whole)
        if score > MATCH and (orientation != 1 or distance(whole, place) > IN_PLACE):
            yield align(view, place, orientation, scale)
    spent = 0
    for guess in _guesses(backbone, view, list(direct)):
        too_costly = spent + len(guess.scales) > MOST_READS and not guess.sure
        if too_costly or not can_straighten(view, guess.place.tilt):
            continue
        spent += len(guess.scales)
        frame = frame_at(view, guess.place)
        weights, matches = belief(guess.place, guess.window or view.box), {}
        for product in guess.scales:
            matches[product] = _match_pilots(
                read_cells(backbone, frame, product) * weights, guess.place
            )
            if matches[product][0] > CLEAR_MATCH:
                break
        product = max(matches, key=lambda each: matches[each][0])
        score, place, orientation = matches[product]
        if score <= MATCH and guess.strong and spent < MOST_READS:
            spent += 1  # cells read best within their own patches, as the best match places them
            cells = read_cells(backbone, frame_at(view, place), product)
            weights = belief(place, guess.window or view.box)
            score, place, orientation = _match_pilots(cells * weights, place)
        if score > (SURE_MATCH if guess.sure else MATCH):
            scale, gain = scale_and_gain(product)
            yield replace(align(view, place, orientation, scale, guess.window), gain=gain)


def _guesses(backbone: Backbone, view: View, scales: list[float]) -> Iterator[_Guess]:
    """Yields places to read: windows, lattices, variants of the best lattice, and feeds' crops."""
    inner = windows(view)
    found: list[tuple[Lattice, Box | None]] = []
    for window in inner:
        yield _Guess(Affine.onto(window), window, scales)
    for lattice, area in islice(_lattices(view, inner), MOST_LATTICES):
        if not any(distance(lattice.place, old.place) < SAME and area == at for old, at in found):
            yield _Guess(lattice.place, area, scales, _is_mark(lattice), lattice.height > STRONG)
        found.append((lattice, area))
    if found:
        highest = max(found, key=lambda pair: pair[0].height)
        yield from _variants(backbone, view, scales, *highest)
        # The cells' period may favour a lattice that is half a cell off; the template seldom does.
        lattice, area = max(found, key=lambda pair: pair[0].template)
        if lattice is not highest[0] and _is_mark(lattice):
            yield _Guess(best_place(backbone, view, lattice.place, 1.0, area), area, scales, True)
    for box in _centred_crops(view):
        yield _Guess(Affine.onto(box), None, scales)


def _is_mark(lattice: Lattice) -> bool:
    """Says whether only a mark can have made a lattice. JPEG's blocks make one with no template."""
    return lattice.template > (CONFIRMING_TEMPLATE if lattice.height > STRONG else SURE_TEMPLATE)


def _lattices(view: View, inner: list[Box]) -> Iterator[tuple[Lattice, Box | None]]:
    """Yields strong lattices as they are found, then the best weak ones, each with its window."""
    weak = []
    for window in (*inner[:2], None):
        area = window or view.box
        for lattice in lattices(view.brightness, area, IN_A_WINDOW if window else ANYWHERE):
            if distance(Affine.onto(area), lattice.place) < IN_PLACE:
                lattice = replace(lattice, place=Affine.onto(area))
            if lattice.height > STRONG:
                yield lattice, window
            else:
                weak.append((lattice, window))
    yield from sorted(weak, key=lambda pair: -pair[0].height)[:WEAK_TRIED]


def _variants(
    backbone: Backbone, view: View, scales: list[float], lattice: Lattice, window: Box | None
) -> Iterator[_Guess]:
    """Yields other places and gains for the best lattice, which did not read as it was found."""
    sure = _is_mark(lattice)
    for place in lattice.rivals:
        yield _Guess(place, window, scales, sure)
    if sure:  # heavy texture needs a place to a quarter of a frame pixel
        yield _Guess(best_place(backbone, view, lattice.place, 1.0, window), window, scales, sure)
    if lattice.height > STRONG or sure:
        rung = RUNG if sure else RUNG**3  # a calm picture reads over a wide range of gains
        yield _Guess(lattice.place, window, other_gains(scales[0], rung), sure)


def _centred_crops(view: View) -> Iterator[Box]:
    """Yields the boxes where a photo of a usual shape would lie, had a feed cut out its middle."""
    width, height = extent(view.box)
    for shape in (*USUAL_SHAPES, *(1 / shape for shape in USUAL_SHAPES[:2])):
        across, down = max(0, height * shape - width) / 2, max(0, width / shape - height) / 2
        if FEED_CUTS[0] < across / width + down / height < FEED_CUTS[1]:
            yield -across, -down, width + across, height + down


@cache
def _pilot_spectra() -> tuple[Array, Array]:
    """Gives the spectra of the pilots' signs and places, in each of the eight orientations."""
    signs = np.stack(
        [
            # The carrier is odd along both axes, so each flip of an axis inverts every bit.
            turned(PILOT_SIGNS, INVERSES.get(n, n)) * (1 if n % 2 else -1)
            for n in range(1, 9)
        ]
    )
    return np.fft.rfft2(signs, PADDED).conj(), np.fft.rfft2(np.abs(signs), PADDED).conj()


def _match_pilots(log_odds: Array, place: Affine) -> tuple[float, Affine, int]:
    """Tries the pilots at every offset in whole cells, and in every orientation.

    It gives the best score, with the place and the orientation that have it.
    """
    votes, (signs, places) = np.tanh(log_odds / 2), _pilot_spectra()
    agreement = np.fft.irfft2(np.fft.rfft2(votes, PADDED) * signs)
    chance = np.fft.irfft2(np.fft.rfft2(votes * votes, PADDED) * places)
    scores = agreement / np.sqrt(chance.clip(0) + 0.5)
    index, row, column = np.unravel_index(scores.argmax(), scores.shape)
    offset = (np.array([column, row]) + PADDED[0] // 2) % PADDED[0] - PADDED[0] // 2
    return float(scores.max()), Affine.moving(*offset / CELLS).then(place), int(index) + 1
