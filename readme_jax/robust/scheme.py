"""The `robust` scheme, behind the interface that both schemes share."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any

from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import Array, cells_to_patches, patches_to_cells
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import WORKING_SIDE, View, view_of
from readme_jax.interface import Attempt, Options, Scheme
from readme_jax.keys.keyring import Keyring
from readme_jax.results import Verdict
from readme_jax.robust import read, sign
from readme_jax.robust.compare.checks import evidence_of
from readme_jax.robust.mark.cells import frame_of, grey_patches, read_cells, write_cells
from readme_jax.robust.mark.strength import scale_of
from readme_jax.robust.reading import RobustReading
from readme_jax.robust.readings import readings
from readme_jax.verdict.findings import Evidence, Unvouched


class Robust(Scheme[RobustReading]):
    decoding_side = WORKING_SIDE
    format_version = 2

    def accept(self, options: Options) -> None:
        """It meets them all."""

    def attempts(
        self, picture: Picture, key: Any, time: int, options: Options
    ) -> Iterator[Attempt]:
        return sign.attempts(self.backbone, picture, key, time, options)

    def read(self, view: View, keys: Keyring, quick: bool) -> RobustReading | Unvouched:
        return read.read_claim(self.backbone, view, keys, quick)

    def check(self, reading: RobustReading) -> Generator[Evidence, Verdict, None]:
        contents = readings(self.backbone, reading)
        with suppress(StopIteration):
            content = next(contents)
            while True:
                content = contents.send((yield evidence_of(content)))

    def embed_bits(self, picture: Picture, bits: Array, strength: float) -> Picture:
        patches = grey_patches(frame_of(view_of(picture).brightness))
        change = write_cells(self.backbone, patches, patches_to_cells(bits), strength)
        return add_change(picture, change)

    def read_bits(self, picture: Picture, strength: float) -> Array:
        frame = frame_of(view_of(picture).brightness)
        return cells_to_patches(read_cells(self.backbone, frame, scale_of(strength)))
