"""A forger who has the public encoder and the format, and no private key."""

from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.change import add_change
from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.networks.backbone import load_backbone
from readme_jax.robust.claim import layout, ldpc, version2
from readme_jax.robust.claim.bounds import calm_blocks, limits_of
from readme_jax.robust.claim.fields import BODY_BYTES, Claim
from readme_jax.robust.claim.haar import doubled, from_haar, haar, smoothed_and_halved
from readme_jax.robust.claim.message import unpack
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.claim.quantiser import QUANTISERS
from readme_jax.robust.decoding import decode_message
from readme_jax.robust.mark import cells
from readme_jax.robust.mark.strength import COARSE_SCALE

STRENGTH = 1.5  # a coarse mark, loud enough to drown the one that is there
TO_RGB = np.linalg.inv(TO_YCBCR).astype(np.float32)
ROUNDS, STEPS = 10, 12
SPENT = 300  # coefficients left outside their bins, of the 352 that the decoder solves for
INSIDE, PAST = 0.6, 0.4  # noise units: those must look less sure than all the others


def frame_of(pixels: Array) -> Array:
    return cells.frame_of(view_of(Picture(pixels)).brightness)


def planes_of(pixels: Array) -> Planes:
    view = view_of(Picture(pixels))
    return Planes(view, cells.frame_of(view.brightness), view.box, view.box)


def steal(signed: Array) -> Array:
    """The claim and its signature. Reading them needs no key."""
    for scale in (1.0, COARSE_SCALE):
        log_odds = cells.read_cells(load_backbone("robust"), frame_of(signed), scale)
        if (message := decode_message(log_odds)) is not None:
            return message
    raise ValueError("there is no mark to steal")


def claim_in(message: Array) -> Claim:
    claim = unpack(np.packbits(message).tobytes()[:BODY_BYTES])
    assert claim is not None
    return claim


def plant(message: Array, pixels: Array, strength: float = STRENGTH) -> Array:
    bits, patches = layout.spread(ldpc.encode(message)), cells.grey_patches(frame_of(pixels))
    change = cells.write_cells(load_backbone("robust"), patches, bits, strength)
    return add_change(Picture(pixels), change).pixels


def with_means_of(signed: Array, forged: Array, side: int = 12) -> Array:
    """Adds a smooth field that puts back the mean colour of each of the summary's cells."""
    small = resize(forged.astype(np.float32), (16 * side,) * 2)
    wanted, field = resize(signed.astype(np.float32), (side, side)), np.zeros((side, side, 3), "f")
    for _ in range(20):
        moved = (small + cv2.resize(field, small.shape[:2], interpolation=cv2.INTER_CUBIC)).clip(
            0, 255
        )
        field += wanted - resize(moved, (side, side))
    field = cv2.resize(field, forged.shape[1::-1], interpolation=cv2.INTER_CUBIC)
    return cv2.add(forged, field, dtype=cv2.CV_8U)


@dataclass
class Forger:
    """Keeps as much of an edit as the seal of one signed picture lets through."""

    signed: Array

    def __post_init__(self) -> None:
        self.message = steal(self.signed)
        self.claim = claim_in(self.message)
        assert self.claim.seal is not None, "a version 1 claim has no seal to beat"
        self.quantiser = QUANTISERS[self.claim.quantiser]
        seen = self.quantiser.measure(planes_of(self.signed).thumbnail(self.quantiser))
        bins = self.claim.seal.signed_bins(seen, version2.header(self.claim))
        assert bins is not None, "the signed picture's own seal does not open"
        self.bins = bins

    def forged(self, wish: Array, spend: bool = True) -> Array:
        """With `spend`, the coefficients that matter most end past their edges."""
        low, high = self.quantiser.bounds(self.bins)
        wished = self.quantiser.measure(planes_of(wish).thumbnail(self.quantiser))
        out = np.maximum(low - wished.values, wished.values - high)
        spent = np.zeros(len(out), bool)
        spent[np.argsort(-out)[: SPENT * spend]] = True
        pixels = wish
        for number in range(ROUNDS):
            if number < ROUNDS - 3:
                pixels = self._calmed(pixels)
            if number in (ROUNDS // 2, ROUNDS - 3):
                pixels = plant(self.message, pixels, 1.0)
            seen = self.quantiser.measure(planes_of(pixels).thumbnail(self.quantiser))
            inset = seen.noise * np.where(spent & (out > 0), -PAST, INSIDE if spend else 0.3)
            pixels = self._pushed(pixels, low + inset - seen.values, high - inset - seen.values)
        return pixels

    def _pushed(self, pixels: Array, low: Array, high: Array) -> Array:
        """By the least change that moves every coefficient by between `low` and `high`."""
        fields, side = [], 2 * self.quantiser.side
        for ruling, least, most in zip(
            self.quantiser.parts, self.quantiser.split(low), self.quantiser.split(high), strict=True
        ):
            levels, pushes = len(ruling.zones), np.zeros(len(least), np.float32)
            gains = np.where(np.arange(len(least)) < 0.75 * len(least), 0.45, 0.9).astype("f")
            moved = pushes
            for _ in range(STEPS):
                free = moved - pushes * gains
                pushes = ((free.clip(least, most) - free) / gains).astype(np.float32)
                field = doubled(from_haar(pushes, levels))
                moved = haar(smoothed_and_halved(field), levels)
            fields.append(cv2.resize(field, (side, side), interpolation=cv2.INTER_CUBIC))
        change = cv2.transform(cv2.merge(fields), TO_RGB)
        change = cv2.resize(change, pixels.shape[1::-1], interpolation=cv2.INTER_CUBIC)
        dither = np.random.default_rng(0).random(pixels.shape[:2], np.float32)[..., None] - 0.5
        return cv2.add(pixels, change + dither, dtype=cv2.CV_8U)

    def _calmed(self, pixels: Array) -> Array:
        """Fades the edit wherever its fine detail is over the signed bound."""
        assert self.claim.detail is not None
        allowed = 0.85 * limits_of(self.claim.detail)
        excess = (planes_of(pixels).detail * calm_blocks(self.quantiser, self.bins) / allowed).max(
            0
        )
        if excess.max() <= 1:
            return pixels
        kept = cv2.erode((1 / excess.clip(1)).astype(np.float32), np.ones((3, 3)))
        kept = cv2.resize(kept, pixels.shape[1::-1])
        return cv2.blendLinear(pixels, self.signed, kept, 1 - kept)
