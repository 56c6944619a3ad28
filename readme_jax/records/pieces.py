"""Comparing a piece of a picture with its record, at any angle and in any perspective.

The piece was located by feature matching, which is less exact than a decoded watermark. It may also
have been colour-filtered or photographed. So the colours of the reference (the record's small JPEG)
are first fitted to the piece's, and only a difference that remains counts as an edit.
"""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.fitting import robust_fit
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.geometry import (
    Affine,
    Homography,
    InFile,
    InFrame,
    Region,
    polygon_area,
    whole_pixels,
)
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import OPAQUE, FullView, View
from readme_jax.records.align import (
    MAX_SHIFT_GRID_PIXELS,
    POLYGON_RIM_PIXELS,
    blurred,
    polygon_mask,
)
from readme_jax.records.compare import Position, compare_at
from readme_jax.records.signed_picture import SignedPicture

# The longest side, in pixels, at which a picture seen in perspective is compared. It is small
# because the sharpness of such a picture varies from one side to the other.
MAX_FLATTENED_SIDE = 512
TONE_PIXELS = 12_000  # the piece is reduced to at most this many pixels to fit its colours
TONE_BLUR_PIXELS = 1.5  # the sigma of a blur that keeps sharpness from affecting that fit
TONE_ROUNDS = 5
TONE_OUTLIER_LEVELS = 3.0  # a pixel that is this far from the fit gets a quarter of the weight
# A sample within this many levels of 0 or 255 may have been clipped, so the fit leaves it out.
CLIPPED_LEVELS = 6
# If the fitted colour correction changes the reference by fewer levels than this (RMS), it is not
# applied.
MIN_TONE_LEVELS = 2.0
# If the correction is larger than this many levels, the piece is reported as colour-filtered. JPEG
# at quality 40 and WebP at 50 stay under 3.
FILTER_LEVELS = 4.0
BACKGROUND_PIXELS = 60_000  # the piece is reduced to at most this many to look at its transparency
# The background's colour is measured where the signed picture's alpha is at most this.
MAX_CLEAR_ALPHA = 160
WHITE_LEVELS = 245  # a background that is at least this bright in every channel counts as white


class _Tone(NamedTuple):
    reference: Array  # the whole reference, with its colours fitted to the piece's
    shift: float  # the size of that correction within the piece, as a root mean square in levels


def compare_piece(
    signed: SignedPicture, view: View, placement: Homography[InFrame, InFile], outline: Array
) -> list[Finding]:
    """Compares the part of a copy inside an outline. The last finding is the comparison itself.

    Args:
        outline: `(n, 2)`, a convex polygon in the file's pixels.
    """
    polygon = placement.inverse.points(outline)
    findings = []
    background = _background(signed, view, placement, polygon)
    if background is not None:
        signed = _on_background(signed, background)
        colour = "the colour #" + bytes(background.round().astype(np.uint8)).hex()
        findings.append(Finding(Observation.OTHER_BACKGROUND, details={"colour": colour}))
    tone = _fitted_tone(signed.rgb, view, placement, polygon)
    log.debug("piece: its tone differs by %.1f levels; a filter is %g", tone.shift, FILTER_LEVELS)
    retoned = tone.shift > MIN_TONE_LEVELS
    compared = replace(signed, rgb=tone.reference) if retoned else signed
    if placement.in_perspective:
        found = _compare_flattened(compared, view, placement, polygon)
    else:
        found = compare_at(compared, view, _position(Affine(placement.matrix), view, polygon))

    unconfirmable = (
        retoned or placement.in_perspective or _gained_alpha(signed, view, placement, polygon)
    )
    if found.observation in (Observation.RECORD_TOO_COARSE, Observation.RECORD_OUT_OF_PLACE) or (
        unconfirmable and found.observation is not Observation.RECORD_DIFFERS and not found.share
    ):
        observation = Observation.RECORD_ROUGHLY_MATCHES if found.resolution else found.observation
        found = replace(found, observation=observation)
    found = replace(found, share=found.share + tone.shift * retoned / 255)
    if tone.shift > FILTER_LEVELS and not placement.in_perspective:
        findings.append(Finding(Observation.FILTERED))
    return [*findings, found]


def _gained_alpha(
    signed: SignedPicture, view: View, placement: Homography[InFrame, InFile], polygon: Array
) -> bool:
    """Whether the piece has transparency, though the signed picture had none.

    The comparison sees the piece on white, and on another background it could show anything. That
    proves no edit, because a cut-out with rounded corners is transparent too.
    """
    if signed.alpha is not None or view.alpha is None:
        return False
    in_view = view.from_file.points(placement.points(polygon)) / view.box[2:]
    inside = polygon_mask(in_view, view.box[2:], rim=POLYGON_RIM_PIXELS)
    return bool((view.alpha[inside] < OPAQUE).any())


def _background(
    signed: SignedPicture, view: View, placement: Homography[InFrame, InFile], polygon: Array
) -> Array | None:
    """Returns the RGB colour onto which a transparent piece was flattened, or None for white."""
    if signed.alpha is None or view.alpha is not None:
        return None
    size = _grid_size(signed.rgb, view, placement, polygon, BACKGROUND_PIXELS)
    alpha = resize(signed.alpha, size)
    clear = polygon_mask(polygon, size, rim=1) & (alpha <= MAX_CLEAR_ALPHA)
    if not clear.any():
        return None
    on_white = resize(signed.rgb, size)[clear].astype(np.float32)
    darkening = on_white - _flattened(view, placement, polygon, size)[clear]
    colour = 255 - np.median(darkening / (1 - alpha[clear, None] / 255), 0)
    return None if colour.min() >= WHITE_LEVELS else np.asarray(colour.clip(0, 255))


def _on_background(signed: SignedPicture, colour: Array) -> SignedPicture:
    """Replaces the white that shows through the reference's transparent parts with this colour."""
    assert signed.alpha is not None
    clearness = 1 - resize(signed.alpha, signed.rgb.shape[1::-1])[..., None] / 255
    rgb = signed.rgb - clearness * (255 - colour)
    return replace(signed, rgb=rgb.round().clip(0, 255).astype(np.uint8))


def _position(placement: Affine[InFrame, InFile], view: View, polygon: Array) -> Position:
    window = (0, 0, *view.size)
    return Position(placement, window, MAX_SHIFT_GRID_PIXELS, whole=False, polygon=polygon)


def _compare_flattened(
    signed: SignedPicture, view: View, placement: Homography[InFrame, InFile], polygon: Array
) -> Finding:
    """Undoes the perspective, compares, and maps the changed regions back into the file."""
    size = _grid_size(signed.rgb, view, placement, polygon, np.inf)
    size = _scaled(size, min(1, MAX_FLATTENED_SIDE / max(size)))
    rgb = _flattened(view, placement, polygon, size)
    flat = View(rgb, size, FullView(Picture(rgb)), paletted=view.paletted)
    found = compare_at(signed, flat, _position(Affine.scaling(*size), flat, polygon))

    def in_file(region: Region) -> Region:
        box = placement.box(tuple(np.divide(region, size * 2)))
        return whole_pixels(tuple(np.clip(box, 0, view.size * 2)))

    return replace(found, regions=tuple(map(in_file, found.regions)))


def _grid_size(
    reference: Array,
    view: View,
    placement: Homography[InFrame, InFile],
    polygon: Array,
    max_pixels: float,
) -> tuple[int, int]:
    """Returns a size for the whole signed picture, at which the piece has at most `max_pixels`.

    The resolution is never higher than the reference's, or than the piece has in the copy.
    """
    size = reference.shape[1], reference.shape[0]
    in_reference = polygon_area(polygon * size)
    in_view = polygon_area(view.from_file.points(placement.points(polygon)))
    return _scaled(size, min(1, np.sqrt(min(in_view, max_pixels) / in_reference)))


def _scaled(size: tuple[int, int], factor: float) -> tuple[int, int]:
    return max(1, round(size[0] * factor)), max(1, round(size[1] * factor))


def _flattened(
    view: View, placement: Homography[InFrame, InFile], polygon: Array, size: tuple[int, int]
) -> Array:
    """Warps the copy into the signed picture's coordinates, as an image of this size."""
    to_view = view.from_file.matrix @ placement.matrix
    step = np.sqrt(polygon_area(Homography(to_view).points(polygon)) / polygon_area(polygon * size))
    # Reduce first, since warping alone would alias.
    small = resize(view.rgb, _scaled(view.box[2:], min(1, 1.5 / step)))
    to_small = Affine.scaling(*np.divide(small.shape[1::-1], view.box[2:])).matrix @ to_view
    from_grid = Affine.moving(0.5, 0.5).then(Affine.scaling(1 / size[0], 1 / size[1])).matrix
    matrix = Affine.moving(-0.5, -0.5).matrix @ to_small @ from_grid  # OpenCV counts from centres
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(small, matrix, size, None, flags, cv2.BORDER_REPLICATE)


def _fitted_tone(
    reference: Array, view: View, placement: Homography[InFrame, InFile], polygon: Array
) -> _Tone:
    """Fits each channel of the piece as a smooth function of the reference's colour.

    In perspective the function may also vary slowly with position, as the light on a screen does.
    """
    size = _grid_size(reference, view, placement, polygon, TONE_PIXELS)
    inside = polygon_mask(polygon, size, rim=2 * TONE_BLUR_PIXELS + 1)
    if not inside.any():
        return _Tone(reference, 0.0)
    small = resize(reference, size)
    copy = _soft(_flattened(view, placement, polygon, size))[inside]
    uneven = polygon if placement.in_perspective else None
    weights = []
    for channel in range(3):
        # Each term is computed from the sharp reference and then blurred, as the copy was. The
        # order matters, because the tone curve is not linear.
        terms = np.stack([_soft(term)[inside] for term in _terms(small, channel, uneven)], 1)
        change = copy[:, channel] - _soft(small[..., channel])[inside]
        usable = np.abs(copy[:, channel] - 127.5) < 127.5 - CLIPPED_LEVELS
        first = np.ones(usable.sum())
        weights.append(
            robust_fit(terms[usable], change[usable], _weigh, TONE_ROUNDS, first, ridge=0.05)
        )
    moved = _retoned(small, weights, uneven)[inside] - small[inside].astype(np.float32)
    shift = float(np.sqrt(np.mean(np.square(moved))))
    if shift <= MIN_TONE_LEVELS:
        return _Tone(reference, shift)
    return _Tone(_retoned(reference, weights, uneven), shift)


def _soft(planes: Array) -> Array:
    return blurred(planes.astype(np.float32), TONE_BLUR_PIXELS)


def _weigh(errors: Array) -> Array:
    usual = max(TONE_OUTLIER_LEVELS, 2 * np.median(errors)) if len(errors) else 1
    return np.asarray(1 / (1 + (errors / usual) ** 2) ** 2)


def _terms(rgb: Array, channel: int, uneven_over: Array | None) -> list[Array]:
    """Returns the basis images whose weighted sum is the colour correction for one channel.

    They are a constant, the three channels, and this channel's square and cube. If the polygon
    `uneven_over` is given, more terms let brightness and contrast vary across it.
    """
    colours = cv2.split(rgb.astype(np.float32) / 127.5 - 1)
    own = colours[channel]
    terms = [np.ones_like(own), *colours, own * own, own * own * own]
    if uneven_over is not None:
        centre, span = uneven_over.mean(0), np.ptp(uneven_over, 0) / 2
        x, y = (
            (((np.arange(count) + 0.5) / count - centre[axis]) / span[axis]).astype(np.float32)
            for axis, count in enumerate(rgb.shape[1::-1])
        )
        x, y = np.meshgrid(x, y)
        terms += [x, y, *((own + 1) * place for place in (x, y, x * x, x * y, y * y))]
    return terms


def _retoned(rgb: Array, weights: list[Array], uneven_over: Array | None) -> Array:
    """Applies the colour correction that `_fitted_tone` found to an RGB image of any size."""
    channels = []
    for channel, plane in enumerate(cv2.split(rgb.astype(np.float32))):
        for weight, term in zip(weights[channel], _terms(rgb, channel, uneven_over), strict=True):
            plane = cv2.scaleAdd(term, float(weight), plane)
        channels.append(plane)
    return np.asarray(cv2.merge(channels).round().clip(0, 255), np.uint8)
