"""Aligns a copy with the signed picture, and resamples it to the decoder's 1024×1024 input."""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, FRAME, Array
from readme_jax.imaging.geometry import (
    INVERSES,
    Affine,
    Box,
    InFile,
    InView,
    Place,
    Placement,
    extent,
    grown,
    overlap,
    turned_box,
)
from readme_jax.imaging.picture import turned
from readme_jax.imaging.view import View
from readme_jax.robust.locate.tilt import UPRIGHT_DEGREES, Tilt, inner_box, straightened, warped
from readme_jax.robust.locate.windows import EDGE, window_in_fill
from readme_jax.robust.mark.cells import frame_of

# The width of the margin that is ignored along a tilted picture's edges, in pixels at 1024×1024.
# There the picture blends with the colour that fills the corners.
TILTED_RIM_FRAME_PIXELS = 3
# From this ratio of width to height on, an image is transposed before resampling, which is quicker.
VERY_WIDE_ASPECT = 4


@dataclass(frozen=True)
class Alignment:
    """Where the signed picture lies in a copy, and how strongly its mark reads there.

    Boxes are in the pixels of `view`, which has been turned and straightened to how it was signed.
    A *place* is the map from the signed picture, as a unit square, to a view's pixels.
    """

    view: View
    box: Box  # the whole signed picture; in a crop it extends beyond the view
    # The size of the watermark's quantisation step: 1 for a fine watermark, or `COARSE_SCALE`.
    scale: float
    orientation: int = 1  # the EXIF orientation that was applied to the copy to give `view`
    window: Box | None = None  # the part that shows, if a page or border may hide the rest
    gain: float = 1.0  # the factor by which sharpening, blur or contrast scaled the watermark
    tilt: Tilt | None = None  # set if `view` was straightened, so its corners hold padding

    @cached_property
    def frame(self) -> Array:
        """`(1024, 1024)` in [-1, 1]: the brightness in `box`, resampled for the decoder."""
        return _upright_frame(self.view, self.box)

    @cached_property
    def visible(self) -> Box:
        """The largest upright part of `box` that holds only real pixels, and no padding."""
        if self.tilt is None:
            return overlap(self.box, self.view.box)
        box = grown(self.box, -TILTED_RIM_FRAME_PIXELS * max(extent(self.box)) / FRAME)
        return inner_box(box, self.tilt.to_source, grown(self.source.box, -EDGE))

    @property
    def in_place(self) -> bool:
        """Whether the signed picture fills the copy exactly, with no crop, border or tilt."""
        return self.box == self.view.box and not self.tilt

    @property
    def source(self) -> View:
        """The view before it was straightened."""
        return self.tilt.source if self.tilt else self.view

    @property
    def to_source(self) -> Affine:
        """The map from the view's pixels to those of the view before it was straightened."""
        return self.tilt.to_source if self.tilt else Affine.scaling(1, 1)

    @property
    def place(self) -> Place:
        """The map from the signed picture, as a unit square, to the view before straightening."""
        return Affine.onto(self.box).then(self.to_source)

    @cached_property
    def to_given(self) -> Affine[InView, InFile]:
        """The map from the view's pixels to those of the picture as it was given."""
        back, source = INVERSES.get(self.orientation, self.orientation), self.source
        return self.to_source.then(source.to_file).then(Affine.turning(source.size, back))

    @property
    def placement(self) -> Placement:
        """The map from the signed picture, as a unit square, to the given picture's pixels."""
        return Affine.onto(self.box).then(self.to_given)

    def at(self, place: Place) -> "Alignment":
        """Returns an alignment of the same copy, with the signed picture at another `place`.

        `place` maps to the pixels of `source`. If it is tilted, the view is straightened afresh.
        """
        source, window = self.source, self.tilt.window if self.tilt else self.window
        if abs(place.tilt) < UPRIGHT_DEGREES:
            box = tuple(np.round(place.box(), 6).tolist())  # removes floating-point error
            return replace(self, view=source, box=box, window=window, tilt=None)
        view, tilt = straightened(source, place.tilt, window)
        box = place.then(tilt.to_source.inverse).box()
        inner = window_in_fill(source, tilt.to_source.inverse)
        if window:
            inner = overlap(inner or box, inner_box(box, tilt.to_source, window))
        return replace(self, view=view, box=box, window=inner, tilt=tilt)


def align(
    view: View, place: Place, orientation: int, scale: float, window: Box | None = None
) -> Alignment:
    """Returns the `Alignment` for a position that the search found, with the copy turned upright.

    Args:
        view: The copy as it was given.
        place: The map from the watermark, as a unit square, to that view's pixels.
        orientation: The EXIF orientation that turns the copy back to how it was signed.
        scale: The size of the watermark's quantisation step: 1 or `COARSE_SCALE`.
        window: The part of that view in which the picture shows, if it has a border.
    """
    size = view.box[2:]
    upright = replace(
        view,
        rgb=turned(view.rgb, orientation),
        alpha=None if view.alpha is None else turned(view.alpha, orientation),
        size=view.size[::-1] if orientation >= 5 else view.size,
    )
    window = window and turned_box(window, size, orientation)
    place = Affine.turning((1, 1), orientation).inverse.then(place)
    whole = Alignment(upright, upright.box, scale, orientation, window)
    return whole.at(place.then(Affine.turning(size, orientation)))


def frame_at(view: View, place: Place) -> Array:
    """Returns the brightness at `place`, resampled to the decoder's `(1024, 1024)` input.

    A tilted place is warped directly, without straightening the whole view first.
    """
    if abs(place.tilt) < UPRIGHT_DEGREES:
        return _upright_frame(view, place.box())
    levels = view.brightness * np.float32(1 / 127.5) - np.float32(1)
    return warped(levels, Affine.scaling(1 / FRAME, 1 / FRAME).then(place), (FRAME, FRAME))


def _upright_frame(view: View, box: Box) -> Array:
    """Returns the brightness in an upright box, resampled to the decoder's `(1024, 1024)` input.

    A very wide view is transposed, so that its long side is reduced first. Otherwise its few rows
    would be enlarged to 1024 at their full length, which wastes time and memory.
    """
    height, width = view.brightness.shape
    if box == view.box or width < VERY_WIDE_ASPECT * height:
        return frame_of(view.brightness, box)
    left, top, right, bottom = box
    return cv2.transpose(frame_of(cv2.transpose(view.brightness), (top, left, bottom, right)))


def overhang(place: Place, area: Box, reach: float, span: int = CELLS) -> Array:
    """Returns `(64, 64)`: how far the pixels around each watermark cell extend outside `area`.

    The distances are in cell widths. They show which cells a crop has cut into.

    Args:
        place: Where the signed picture lies.
        area: A box in the same pixels. A neighbourhood that is wholly inside it gives 0.
        reach: The neighbourhood is the square within this many cells of the cell's centre.
        span: The frame is divided into blocks of this many cells a side, such as patches. A
            neighbourhood is cut off at the border of its own block.
    """
    centres = np.arange(CELLS) + 0.5
    first = centres // span * span
    ends = np.stack([centres - reach, centres + reach]).clip(first, first + span) / CELLS
    beyond = []
    for axis, (across, down, offset) in enumerate(place.matrix[:2]):
        x, y, cell = across * ends, down * ends, np.hypot(across, down) / CELLS
        beyond.append((area[axis] - offset - np.add.outer(y.min(0), x.min(0))) / cell)
        beyond.append((np.add.outer(y.max(0), x.max(0)) + offset - area[axis + 2]) / cell)
    return np.max(beyond, 0).clip(0)
