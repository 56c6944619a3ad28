"""What each part is worth: both networks with no repair, ERPA and LDPC, carrying 2048 bits."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from benchmarks.photos import load
from benchmarks.report import Report, interval
from readme_jax.hashing import sha256
from readme_jax.imaging.change import psnr
from readme_jax.imaging.frame import BITS, FRAME, Array, recompose
from readme_jax.networks.backbone import Backbone
from readme_jax.paper import mark
from readme_jax.robust.claim import ldpc
from readme_jax.robust.claim.ldpc import HALF_RATE_CODE
from readme_jax.robust.mark.strength import COARSE_SCALE

QUALITIES = (30, 40, 50, 60, 75, 90, None)
COMPACT_STRENGTH = 1.5  # chosen on the training photos to stay above the paper's 44.62 dB
NAMES = {"paper": "MBRS", "robust": "compact"}
INTERLEAVER = np.argsort([sha256(b"%d" % cell) for cell in range(64 * BITS)])


class Remembering:
    """A backbone that computes each distinct patch once. Most recur across the settings."""

    def __init__(self, backbone: Backbone) -> None:
        self.backbone = backbone
        self.known: dict[bytes, Array] = {}
        self.compact = backbone.scheme == "robust"

    def encode(self, patches: Array, bits: Array, strength: float = 0.0) -> Array:
        """A strength scales the remembered change, by 3 dB a step."""
        level = COMPACT_STRENGTH if self.compact else 0.0
        marked = self._each(lambda x, b: self.backbone.encode(x, b, level), patches, bits)
        return patches + (marked - patches) * np.float32(2 ** (strength / 2))

    def decode(self, patches: Array) -> Array:
        contrast = np.float32(1 / COARSE_SCALE if self.compact else 1)
        return self._each(self.backbone.decode, patches * contrast)

    def _each(self, network: Any, *inputs: Array) -> Array:
        names = [sha256(*(part.tobytes() for part in parts)) for parts in zip(*inputs, strict=True)]
        if new := [index for index, name in enumerate(names) if name not in self.known]:
            outputs = network(*(part[new] for part in inputs))
            self.known.update(zip((names[index] for index in new), outputs, strict=True))
        return np.stack([self.known[name] for name in names])


def add(frame: Array, change: Array) -> Array:
    return cv2.add(frame, change, dtype=cv2.CV_8U)


def distort(pixels: Array, quality: int | None) -> Array:
    return pixels if quality is None else mark.jpeg(pixels, quality)


def with_ldpc(backbone: Any, frame: Array, message: Array) -> Array:
    codeword = np.asarray(ldpc.encode(message.ravel(), HALF_RATE_CODE))
    patches = mark.patches_of(frame)
    marked = backbone.encode(patches, codeword[INTERLEAVER].reshape(-1, BITS))
    return add(frame, recompose(marked - patches) * 127.5)


def ldpc_recovers(backbone: Any, copy: Array, message: Array) -> bool:
    log_odds = np.empty(len(INTERLEAVER), np.float32)
    log_odds[INTERLEAVER] = backbone.decode(mark.patches_of(copy)).ravel()
    return np.array_equal(ldpc.decode(log_odds, HALF_RATE_CODE)[0], message.ravel())


def outcomes(backbone: Any, frame: Array, message: Array, qualities: Any) -> dict[str, list[float]]:
    """For each repair: the PSNR, then whether every bit came back at each quality."""
    painted = add(frame, mark.write(backbone, frame, message, lambda c: mark.jpeg(add(frame, c))))
    coded = with_ldpc(backbone, frame, message)
    found = {
        "no repair": [psnr(frame, painted)],
        "ERPA": [psnr(frame, painted)],
        "LDPC": [psnr(frame, coded)],
    }
    for quality in qualities:
        raw, errors = np.split(backbone.decode(mark.patches_of(distort(painted, quality))), 2)
        found["no repair"].append(np.array_equal(raw > 0, message))
        found["ERPA"].append(
            np.array_equal((raw > 0) ^ (mark.error_chances(errors) > 0.5), message)
        )
        found["LDPC"].append(ldpc_recovers(backbone, distort(coded, quality), message))
    return found


def sweep(
    backbones: dict[Any, Backbone], photos: list[Path], seed: int, quick: bool, report: Report
) -> None:
    qualities = (50, None) if quick else QUALITIES
    random, found = np.random.default_rng(seed), defaultdict(list)
    for path in photos:
        frame, message = (
            np.asarray(load(path).resize((FRAME, FRAME))),
            random.random((32, BITS)) < 0.5,
        )
        for scheme, backbone in backbones.items():
            for repair, values in outcomes(
                Remembering(backbone), frame, message, qualities
            ).items():
                found[f"{NAMES[scheme]}, {repair}"].append(values)
    labels = [f"JPEG {quality}" if quality else "lossless" for quality in qualities]
    means = {name: np.mean(values, 0) for name, values in found.items()}
    rows = [[name, mean[0], *(f"{100 * z:.0f}" for z in mean[1:])] for name, mean in means.items()]
    title = f"Z.B.I.R (%) for 2048 bits on {len(photos)} photos, with ERPA rehearsed at JPEG 50"
    report.table(title, ["network, repair", "PSNR", *labels], rows)
    report.lines(
        labels, {name: 100 * mean[1:] for name, mean in means.items()}, "tested on", "Z.B.I.R (%)"
    )


def headline(compact: Backbone, photos: list[Path], seed: int, report: Report) -> None:
    random, ratios, whole = np.random.default_rng(seed), [], []
    for path in photos:
        frame, message = (
            np.asarray(load(path).resize((FRAME, FRAME))),
            random.random((32, BITS)) < 0.5,
        )
        backbone = Remembering(compact)
        coded = with_ldpc(backbone, frame, message)
        ratios.append(psnr(frame, coded))
        whole.append(ldpc_recovers(backbone, mark.jpeg(coded), message))
    row = [len(photos), np.mean(ratios), interval(whole)]
    report.table(
        "The compact network with LDPC: 2048 bits at JPEG 50",
        ["photos", "PSNR", "Z.B.I.R (%)"],
        [row],
    )
