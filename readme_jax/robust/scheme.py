"""The `robust` scheme, behind the interface that both schemes share."""

from collections.abc import Iterator, Sequence
from typing import Any

from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import Array, cells_to_patches, patches_to_cells
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import WORKING_SIDE, View, view_of
from readme_jax.keys.keyring import Keyring
from readme_jax.results import Verdict
from readme_jax.robust import read, sign
from readme_jax.robust.compare.checks import findings_of
from readme_jax.robust.compare.recolour import recoloured
from readme_jax.robust.compare.recoloured import Recoloured
from readme_jax.robust.compare.seal import SHUT, explains
from readme_jax.robust.mark.cells import frame_of, grey_patches, read_cells, write_cells
from readme_jax.robust.mark.strength import scale_of
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding
from readme_jax.scheme.interface import Attempt, Scheme, Wishes
from readme_jax.scheme.reading import Unvouched
from readme_jax.scheme.verdict import decide


class Robust(Scheme[RobustReading]):
    decoding_side = WORKING_SIDE
    format_version = 2

    def accept(self, wishes: Wishes) -> None:
        """It meets them all."""

    def attempts(self, picture: Picture, key: Any, time: int, wishes: Wishes) -> Iterator[Attempt]:
        return sign.attempts(self.backbone, picture, key, time, wishes)

    def read(self, view: View, keys: Keyring, quick: bool) -> RobustReading | Unvouched:
        return read.read_claim(self.backbone, view, keys, quick)

    def check(self, reading: RobustReading) -> list[Finding]:
        return findings_of(reading)

    def read_closer(
        self, reading: RobustReading, findings: Sequence[Finding]
    ) -> RobustReading | None:
        if isinstance(reading, Recoloured) or decide(findings).verdict is Verdict.VERIFIED:
            return None
        closer = read.read_closer(self.backbone, reading, findings)
        if closer and any(f.note == SHUT for f in findings) and not explains(closer, reading):
            closer = None
        return closer or recoloured(self.backbone, reading)

    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        patches = grey_patches(frame_of(view_of(picture).brightness))
        change = write_cells(self.backbone, patches, patches_to_cells(bits), strength)
        return add_change(picture, change)

    def read_bits(self, picture: Picture, strength: float) -> Array:
        frame = frame_of(view_of(picture).brightness)
        return cells_to_patches(read_cells(self.backbone, frame, scale_of(strength)))
