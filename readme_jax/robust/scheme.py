"""The `robust` scheme, behind the interface that both schemes share."""

from collections.abc import Iterator
from typing import Any

from readme_jax.evidence.findings import Evidence, Finding, Unvouched
from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import Array, cells_to_patches, patches_to_cells
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import WORKING_SIDE, View, view_of
from readme_jax.interface import Attempt, Options, Scheme, Variation
from readme_jax.keys.keyring import Keyring
from readme_jax.robust import recover, sign
from readme_jax.robust.compare.checks import evidence_of
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.localisation import located
from readme_jax.robust.compare.recolouring import recoloured
from readme_jax.robust.compare.tone import misfit
from readme_jax.robust.mark.cells import frame_of, grey_patches, read_cells, write_cells
from readme_jax.robust.mark.strength import scale_of
from readme_jax.robust.reading import RobustReading
from readme_jax.robust.variants import content_with_profile, refined_content, windowed_content

VARIATIONS = {
    Variation.REFINED: refined_content,
    Variation.WINDOWED: windowed_content,
    Variation.RECOLOURED: recoloured,
}


class Robust(Scheme[RobustReading, Content]):
    name = "robust"
    makes_records = True
    decoding_side = WORKING_SIDE
    format_version = 2

    def accept(self, options: Options) -> None:
        """Does nothing, since this scheme supports every option."""

    def attempts(
        self, picture: Picture, key: Any, time: int, options: Options
    ) -> Iterator[Attempt]:
        return sign.attempts(self.backbone, picture, key, time, options)

    def read(self, view: View, keys: Keyring, quick: bool) -> RobustReading | Unvouched:
        return recover.read_claim(self.backbone, view, keys, quick)

    def read_own_output(self, view: View, keys: Keyring) -> RobustReading | Unvouched:
        return recover.read_claim_plainly(self.backbone, view, keys)

    def content_of(self, reading: RobustReading) -> Content:
        return Content(reading)

    def vary(self, content: Content, variation: Variation) -> Content | None:
        return VARIATIONS[variation](self.backbone, content)

    def with_profile(self, content: Content, profile: bytes) -> Content:
        return content_with_profile(self.backbone, content, profile)

    def colour_misfit(self, content: Content) -> float:
        return misfit(content)

    def measure(self, content: Content) -> Evidence:
        return evidence_of(content)

    def locate(self, content: Content, evidence: Evidence, changes: list[Finding]) -> Evidence:
        return located(content, evidence, changes)

    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        patches = grey_patches(frame_of(view_of(picture).brightness))
        change = write_cells(self.backbone, patches, patches_to_cells(bits), strength)
        return add_change(picture, change)

    def read_bits(self, picture: Picture, strength: float) -> Array:
        frame = frame_of(view_of(picture).brightness)
        return cells_to_patches(read_cells(self.backbone, frame, scale_of(strength)))
