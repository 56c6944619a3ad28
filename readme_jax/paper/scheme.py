"""The `paper` scheme, behind the interface that both schemes share."""

from collections.abc import Iterator, Sequence
from typing import Any

from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import Array, recompose
from readme_jax.imaging.picture import Picture
from readme_jax.paper import mark, read, sign
from readme_jax.paper.read import PaperReading
from readme_jax.scheme.findings import Finding, Outcome
from readme_jax.scheme.interface import Attempt, Scheme, Wishes
from readme_jax.scheme.reading import Unvouched

COARSE = "the paper scheme checks a pHash and the mean colour, which catch large edits only"


class Paper(Scheme[PaperReading]):
    decoding_side = None  # its finer mark needs every pixel

    def attempts(self, picture: Picture, key: Any, time: int, wishes: Wishes) -> Iterator[Attempt]:
        return sign.attempts(self.backbone, picture, key, time, wishes)

    def read(self, picture: Picture, keys: Sequence[Any], quick: bool) -> PaperReading | Unvouched:
        return read.read_claim(self.backbone, picture, keys)

    def check(self, reading: PaperReading) -> list[Finding]:
        matches = reading.signed.matches(reading.seen)
        return [Finding(Outcome.MATCHED if matches else Outcome.CHANGED, COARSE)]

    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        patches = mark.patches_of(sign.seen_frame(picture)[0])
        change = recompose(self.backbone.encode(patches, bits, strength) - patches) * 127.5
        return add_change(picture, change, dither=False)

    def read_bits(self, picture: Picture, strength: float) -> Array:
        return self.backbone.decode(mark.patches_of(sign.seen_frame(picture)[0]))
