"""How large an edit passes when someone with the public encoder puts the real mark back on it.

python benchmarks/forgery.py PHOTOS
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import copies
from benchmarks.photos import load, photos_in
from benchmarks.report import Report, share
from readme_jax import Signer, Verifier, generate_key
from readme_jax.imaging.change import add_change
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.networks.backbone import load_backbone
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.mark import cells as mark
from readme_jax.robust.mark.strength import COARSE_SCALE

AREAS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1)
STRENGTH = 1.5  # a coarse mark, loud enough to drown the one that is there


def frame_of(pixels: Array) -> Array:
    return mark.frame_of(view_of(Picture(pixels)).brightness)


def steal(signed: Array) -> Array:
    """The claim and its signature. Reading them needs no key."""
    for scale in (1.0, COARSE_SCALE):
        log_odds = mark.read_cells(load_backbone("robust"), frame_of(signed), scale)
        message, valid = ldpc.decode(layout.gather(log_odds))
        if valid:
            return np.asarray(message)
    raise ValueError("there is no mark to steal")


def plant(message: Array, pixels: Array) -> Array:
    bits = layout.spread(np.asarray(ldpc.encode(message)))
    patches = mark.grey_patches(frame_of(pixels))
    change = mark.write_cells(load_backbone("robust"), patches, bits, STRENGTH)
    return add_change(Picture(pixels), change).pixels


def with_means_of(signed: Array, forged: Array) -> Array:
    """Adds a smooth field that puts back the mean colour of each of the fingerprint's cells."""
    wanted, result = resize(signed.astype(np.float32), (12, 12)), forged.astype(np.float32)
    for _ in range(12):
        field = cv2.resize(
            wanted - resize(result, (12, 12)), result.shape[1::-1], interpolation=cv2.INTER_CUBIC
        )
        result = (result + field).clip(0, 255)
    return result.round().astype(np.uint8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--most", type=int, default=60)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    key, random = generate_key(), np.random.default_rng(0)
    signer, verifier = Signer(key), Verifier(key.public_key(), quick=True)
    paths = photos_in(args.photos, args.most)
    passed: dict[str, Any] = {}
    for path, other in zip(paths, paths[1:] + paths[:1], strict=True):
        if min((photo := load(path)).size) < 256:
            continue
        signed, donor = signer.sign(np.asarray(photo)), load(other)
        message = steal(signed)
        forgeries = {"none": signed}
        for area in AREAS:
            pasted = copies.edited(Image.fromarray(signed), "pasted", area, donor, random)[0]
            forgeries[f"a paste of {area:.2%}"] = np.asarray(pasted)
        forgeries["another photo altogether"] = np.asarray(donor.resize(photo.size))
        for name, forged in forgeries.items():
            tries = (forged, with_means_of(signed, forged))
            passed.setdefault(name, []).append(
                [bool(verifier.verify(plant(message, x))) for x in tries]
            )
        flipped = message ^ (np.arange(len(message)) == random.integers(len(message)))
        passed.setdefault("none, but one bit of the claim changed", []).append(
            [bool(verifier.verify(plant(flipped, signed)))] * 2
        )
    rows = [[name, *map(share, np.transpose(found))] for name, found in passed.items()]
    header = ["edit", "verified once re-embedded", "and with the cell means restored first"]
    Report(args.out, "forgery").table("Re-embedding a real claim", header, rows)


if __name__ == "__main__":
    main()
