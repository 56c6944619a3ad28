"""The `paper` scheme, behind the interface that both schemes share."""

from collections.abc import Iterator
from typing import Any

from readme_jax.errors import ReadmeError
from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import Array, recompose
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View, view_of
from readme_jax.keys.keyring import Keyring
from readme_jax.paper import mark, read, sign
from readme_jax.paper.read import PaperReading
from readme_jax.results import Basis
from readme_jax.scheme.findings import Finding, Outcome
from readme_jax.scheme.interface import Attempt, Scheme, Wishes
from readme_jax.scheme.reading import Unvouched

COARSE = "the paper scheme checks a pHash and the mean colour, which catch large edits only"
ANY_SHAPE = "it does not bind the picture's shape, which may have been stretched"
HASH_SIDE = 8  # the pHash keeps 8×8 cosine terms


class Paper(Scheme[PaperReading]):
    decoding_side = None  # its finer mark needs every pixel
    format_version = 1

    def accept(self, wishes: Wishes) -> None:
        if wishes.source or wishes.record:
            raise ReadmeError(
                "a source and records need the robust scheme, and this is an RSA key; "
                "make an Ed25519 key with `readme-jax keygen`"
            )

    def attempts(self, picture: Picture, key: Any, time: int, wishes: Wishes) -> Iterator[Attempt]:
        return sign.attempts(self.backbone, picture, key, time, wishes)

    def read(self, view: View, keys: Keyring, quick: bool) -> PaperReading | Unvouched:
        return read.read_claim(self.backbone, view, keys.by_scheme["paper"])

    def check(self, reading: PaperReading) -> list[Finding]:
        matches = reading.signed.matches(reading.seen)
        outcome = Outcome.MATCHED if matches else Outcome.CHANGED
        return [
            Finding(outcome, COARSE, Basis.SUMMARY, HASH_SIDE),
            Finding(Outcome.REMARK, ANY_SHAPE),
        ]

    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        patches = mark.patches_of(sign.seen_frame(view_of(picture))[0])
        change = recompose(self.backbone.encode(patches, bits, strength) - patches) * 127.5
        return add_change(picture, change, dither=False)

    def read_bits(self, picture: Picture, strength: float) -> Array:
        return self.backbone.decode(mark.patches_of(sign.seen_frame(view_of(picture))[0]))
