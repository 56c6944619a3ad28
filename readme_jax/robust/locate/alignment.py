"""How a copy lines up with the frame."""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, FRAME, Array
from readme_jax.imaging.geometry import INVERSES, Affine, Box, extent, grown, overlap, turned_box
from readme_jax.imaging.picture import turned
from readme_jax.imaging.view import View
from readme_jax.robust.locate.tilt import UPRIGHT, Tilt, inner_box, straightened, warped
from readme_jax.robust.locate.windows import EDGE, window_in_fill
from readme_jax.robust.mark.cells import frame_of

RIM = 3  # frame pixels along a tilted picture's edge, which may hold some of the corners' fill
VERY_WIDE = 4  # times a view's height


@dataclass(frozen=True)
class Alignment:
    """Where the signed picture lies in a copy, and how strongly its mark reads there.

    Boxes are in the pixels of `view`, which has been turned and straightened to how it was signed.
    A *place* is the map from the signed picture, as a unit square, to a view's pixels.
    """

    view: View
    box: Box  # the whole signed picture
    scale: float  # of the mark: fine or coarse
    orientation: int = 1  # the EXIF orientation that turned it so
    window: Box | None = None  # set where a page, border or fill may hide part of the box
    gain: float = 1.0  # by which sharpening, softening or a change of contrast scaled the mark
    tilt: Tilt | None = None  # set if `view` was straightened, and so has pixels that are made up

    @cached_property
    def frame(self) -> Array:
        """The signed picture's brightness, resampled to the square that the decoder reads."""
        return _upright_frame(self.view, self.box)

    @cached_property
    def visible(self) -> Box:
        """The largest upright part of the box that holds only pixels of the given picture."""
        if self.tilt is None:
            return overlap(self.box, self.view.box)
        box = grown(self.box, -RIM * max(extent(self.box)) / FRAME)
        return inner_box(box, self.tilt.to_source, grown(self.source.box, -EDGE))

    @property
    def in_place(self) -> bool:
        """Whether the signed picture fills the given one, edge to edge."""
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
    def place(self) -> Affine:
        """The map from the signed picture, as a unit square, to the source's pixels."""
        return Affine.onto(self.box).then(self.to_source)

    @cached_property
    def to_given(self) -> Affine:
        """The map from the view's pixels to those of the picture as it was given."""
        back, source = INVERSES.get(self.orientation, self.orientation), self.source
        enlarge = Affine.scaling(*np.divide(source.size, source.box[2:]))
        return self.to_source.then(enlarge).then(Affine.turning(source.size, back))

    @property
    def placement(self) -> Affine:
        """The map from the signed picture, as a unit square, to the given picture's pixels."""
        return Affine.onto(self.box).then(self.to_given)

    def at(self, place: Affine) -> "Alignment":
        """Gives an alignment of the same copy, with the signed picture at another `place`."""
        source, window = self.source, self.tilt.window if self.tilt else self.window
        if abs(place.tilt) < UPRIGHT:
            box = tuple(np.round(place.box(), 6).tolist())  # an edge that was whole stays whole
            return replace(self, view=source, box=box, window=window, tilt=None)
        view, tilt = straightened(source, place.tilt, window)
        box = place.then(tilt.to_source.inverse).box()
        inner = window_in_fill(source, tilt.to_source.inverse)
        if window:
            inner = overlap(inner or box, inner_box(box, tilt.to_source, window))
        return replace(self, view=view, box=box, window=inner, tilt=tilt)


def align(
    view: View, place: Affine, orientation: int, scale: float, window: Box | None = None
) -> Alignment:
    """Builds an alignment from a place and a window, both in the given view's own pixels."""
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


def frame_at(view: View, place: Affine) -> Array:
    """Gives the frame at a place, without the cost of straightening the whole view."""
    if abs(place.tilt) < UPRIGHT:
        return _upright_frame(view, place.box())
    levels = view.brightness * np.float32(1 / 127.5) - np.float32(1)
    return warped(levels, Affine.scaling(1 / FRAME, 1 / FRAME).then(place), (FRAME, FRAME))


def _upright_frame(view: View, box: Box) -> Array:
    """Resamples a very wide view along its length first, as a tall one is anyway.

    Otherwise its few rows would each be stretched to many, at their full length.
    """
    height, width = view.brightness.shape
    if box == view.box or width < VERY_WIDE * height:
        return frame_of(view.brightness, box)
    left, top, right, bottom = box
    return cv2.transpose(frame_of(cv2.transpose(view.brightness), (top, left, bottom, right)))


def overhang(place: Affine, area: Box, reach: float, span: int = CELLS) -> Array:
    """Gives `(64, 64)`: by how many cells each cell's surroundings stick out of `area`.

    The surroundings are the square within `reach` cells of its centre. That square ends at the
    border of the block of `span` cells that it is in.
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
