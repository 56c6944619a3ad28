"""The `paper` scheme, behind the interface that both schemes share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from readme_jax.errors import ReadmeError
from readme_jax.evidence.findings import Evidence, Finding, Unvouched
from readme_jax.evidence.observations import Observation
from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import Array, recompose
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View, view_of
from readme_jax.interface import Attempt, Options, Scheme
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone
from readme_jax.paper import mark, recover, sign, weights
from readme_jax.paper.recover import PaperReading

HASH_SIDE = 8  # the pHash keeps 8×8 cosine terms


class PaperContent(NamedTuple):
    reading: PaperReading


class Paper(Scheme[PaperReading, PaperContent]):
    name = "paper"
    decoding_side = None  # this watermark has finer detail, so pictures are decoded at full size
    format_version = 1

    def __init__(self, backbone: Backbone) -> None:
        super().__init__(backbone)
        self.erpa = weights.load(backbone.folder)

    def accept(self, options: Options) -> None:
        if options.source or options.record:
            raise ReadmeError(
                "a source and records need the robust scheme, and this is an RSA key; "
                "make an Ed25519 key with `readme-jax keygen`"
            )
        if options.strength == "faint":
            raise ReadmeError(
                "the strength faint relies on tracing, which needs the robust scheme, and this is "
                "an RSA key; make an Ed25519 key with `readme-jax keygen`"
            )

    def attempts(
        self, picture: Picture, key: Any, time: int, options: Options
    ) -> Iterator[Attempt]:
        return sign.attempts(self.backbone, self.erpa.offsets, picture, key, time, options)

    def read(self, view: View, keys: Keyring, quick: bool) -> PaperReading | Unvouched:
        return recover.read_claim(self.backbone, self.erpa, view, keys.by_scheme["paper"])

    def content_of(self, reading: PaperReading) -> PaperContent:
        return PaperContent(reading)

    def measure(self, content: PaperContent) -> Evidence:
        matches = content.reading.signed.matches(content.reading.seen)
        found = Finding(
            Observation.HASH_MATCHES if matches else Observation.HASH_DIFFERS, HASH_SIDE
        )
        return Evidence((found, Finding(Observation.SHAPE_UNSIGNED)))

    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        patches = mark.patches_of(sign.seen_frame(view_of(picture))[0])
        change = recompose(self.backbone.encode(patches, bits, strength) - patches) * 127.5
        return add_change(picture, change, dither=False)

    def read_bits(self, picture: Picture, strength: float) -> Array:
        return self.backbone.decode(mark.patches_of(sign.seen_frame(view_of(picture))[0]))
