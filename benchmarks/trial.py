"""Signing photos, making copies of them, and verifying those, all through the command."""

import shutil
import tempfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks import command
from benchmarks.copies import Step
from benchmarks.photos import as_shown


class Trial:
    """Signed photos stay in `folder`, so that another run skips signing them."""

    def __init__(self, folder: Path, scheme: str = "robust") -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.scheme = folder, scheme
        self.private, self.public = command.keys(folder, scheme)

    def sign(self, photos: Sequence[Path], *options: str) -> list[Path | None]:
        """None for a photo that was refused."""
        if not photos:
            return []
        out = self.folder / "".join(("signed-", self.scheme, *options))
        done = command.records(
            "sign", *photos, "--key", self.private, "--out", f"{out}/", "--force", *options
        )
        return [record["output"] and Path(record["output"]) for record in done]

    def verify(
        self,
        files: Sequence[Path | None],
        step: Step | None = None,
        key: Path | None = None,
        opening: Callable[[Path], Image.Image] = as_shown,
    ) -> list[dict[str, Any]]:
        """A record for each file's copy after `step`. A refused photo counts as an error."""
        with tempfile.TemporaryDirectory() as folder:
            for index, path in enumerate(files):
                copy = Path(folder, f"{index:06}.png")  # the command goes by content
                if path is None:
                    copy.touch()
                elif step is None:
                    shutil.copy(path, copy)
                else:
                    random = np.random.default_rng(zlib.crc32(path.stem.encode()))
                    image = step(opening(path), random)
                    if "file" in image.info:
                        copy.write_bytes(image.info["file"])
                    else:
                        image.save(copy, compress_level=1)
            return command.records("verify", folder, "--key", key or self.public) if files else []


def are(verdict: str, found: Sequence[dict[str, Any]]) -> list[bool]:
    return [record["verdict"] == verdict for record in found]
