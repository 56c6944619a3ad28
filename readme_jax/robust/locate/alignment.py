"""How a copy lines up with the frame."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import INVERSES, Affine, Box, overlap, turned_box
from readme_jax.imaging.picture import turned
from readme_jax.imaging.view import View
from readme_jax.robust.mark.cells import frame_of


@dataclass(frozen=True)
class Alignment:
    """All in the pixels of `view`, which has been turned the way that the picture was signed."""

    view: View
    box: Box  # the whole signed picture
    scale: float  # of the mark: fine or coarse
    orientation: int = 1  # the EXIF orientation that turned it so
    window: Box | None = None  # set where a page or border may hide part of the box
    gain: float = 1.0  # by which sharpening, softening or a change of contrast scaled the mark

    @cached_property
    def frame(self) -> Array:
        return frame_of(self.view.brightness, self.box)

    @property
    def visible(self) -> Box:
        return overlap(self.box, self.view.box)

    @cached_property
    def to_given(self) -> Affine:
        """From the view's pixels to those of the picture as it was given."""
        back = INVERSES.get(self.orientation, self.orientation)
        enlarge = Affine.scaling(*np.divide(self.view.size, self.view.box[2:]))
        return enlarge.then(Affine.turning(self.view.size, back))

    @property
    def placement(self) -> Affine:
        return Affine.onto(self.box).then(self.to_given)


def align(
    view: View, box: Box, orientation: int, scale: float, window: Box | None = None
) -> Alignment:
    """From boxes in the given view's own pixels."""
    size = view.box[2:]
    upright = replace(
        view,
        rgb=turned(view.rgb, orientation),
        alpha=None if view.alpha is None else turned(view.alpha, orientation),
        size=view.size[::-1] if orientation >= 5 else view.size,
    )
    window = window and turned_box(window, size, orientation)
    return Alignment(upright, turned_box(box, size, orientation), scale, orientation, window)
