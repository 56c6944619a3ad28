"""Calibrated models of what WebP and AVIF leave of a mark.

Both flatten faint detail in calm areas, so calm counts for more than what JPEG leaves. Coding the
picture for real predicts no better, and takes a third of the signer's time. Each model was fitted
by least squares to real copies of the training photos, and is good to about 0.06 bits a cell.
"""

from dataclasses import dataclass

import numpy as np


def gained(bits: float) -> float:
    """Bits a cell, on the scale where they grow in step with the strength."""
    return float(-np.log1p(-np.clip(bits, 0.01, 0.99)))


@dataclass(frozen=True)
class WebModel:
    """Weights in a sum that gives the logarithm of `gained`."""

    constant: float
    jpeg: float  # on the logarithm of what each step of strength gains after the JPEG rehearsal
    calm: float  # on the share of the picture that is calm
    shape: float  # on the logarithm of its shorter side over its longer
    strength: float  # on the logarithm of the steps above a silent mark

    def steps_for(self, bits: float, jpeg_rate: float, calm: float, size: tuple[int, int]) -> float:
        """The steps of strength, above a silent mark, that leave so many bits a cell."""
        known = self.constant + self.jpeg * np.log(jpeg_rate) + self.calm * calm
        known += self.shape * np.log(min(size) / max(size))
        return float(np.exp((np.log(gained(bits)) - known) / self.strength))


WEBP_1600_PX = WebModel(1.06, 0.07, -1.86, 1.21, 0.87)  # a camera-size photo, at quality 75
WEBP_OWN_SIZE = WebModel(0.12, 0.57, -1.64, 0.0, 0.92)  # a small photo, at quality 75
# At libvips' defaults. It is harsher than WebP 80 at 1200 px, and falls off more steeply.
AVIF_1600_PX = WebModel(-1.44, 0.0, -2.82, 1.31, 4.0)
