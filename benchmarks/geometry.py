"""Turns, borders, crops and tilts through the command, and what the search for them costs.

python -m benchmarks geometry PHOTOS [--only frames tilts ...]
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command sets it
import cv2
import numpy as np
from PIL import Image

from benchmarks import copies
from benchmarks.copies import Random, Step, in_turn, posted
from benchmarks.edits import located
from benchmarks.photos import spread
from benchmarks.report import share
from benchmarks.robustness import Run, run_sections
from benchmarks.trial import Trial, are
from readme_jax import Verifier

POSTED = posted(80, 1600, enlarge=True)
FRAMES = {
    "a quarter or half turn": (copies.turned, "verified"),
    "a mirror": (copies.mirrored, "altered"),
    "a plain border": (copies.bordered, "verified"),
    "a border with a caption": (copies.captioned, "partial"),
    "a Chromium screenshot": (copies.screenshot, "partial"),
    "a centred crop to a feed's shape": (copies.feed_cropped, "partial"),
    "2% to 10% cut from each side": (copies.trimmed, "partial"),
    "just over 1% cut from a side": (copies.barely_trimmed, "partial"),
}
TILTS = ((0.2, 5), (5, 10))  # degrees, either way
ANGLE_WITHIN = 0.1
WRONG = ["wrongly verified", "wrongly altered"]


def wrong(wanted: str, found: list[dict[str, Any]]) -> list[int | str]:
    return ["–" if v == wanted else sum(are(v, found)) for v in ("verified", "altered")]


def frames(run: Run) -> None:
    trial, rows = Trial(run.work), []
    groups = trial.sign(run.camera), trial.sign(spread(run.small, run.sample))
    for name, (step, wanted) in FRAMES.items():
        if step is copies.screenshot and not copies.browser():
            print("no Chromium on PATH, so the screenshot row is left out", file=sys.stderr)
            continue
        whole = step if step is copies.screenshot else in_turn(step, POSTED)
        camera, small = (trial.verify(signed, whole) for signed in groups)
        shares = share(are(wanted, camera)), share(are(wanted, small))
        rows.append([name, wanted, *shares, *wrong(wanted, camera + small)])
    inside = (share(located(trial, signed, "pasted", 0.02, copies.trimmed)) for signed in groups)
    rows.append(["a paste of 2% inside a crop of 2% to 10%", "altered, located", *inside, "–", "–"])
    header = ["after", "verdict", "camera-size", "small", *WRONG]
    run.report.table("Turns, borders and crops", header, rows)


def tilting(least: float, most: float, corners: bool, angles: list[float]) -> Step:
    """Adds each angle that it draws to `angles`."""

    def step(image: Image.Image, random: Random) -> Image.Image:
        angles.append(random.uniform(least, most) * random.choice((-1, 1)))
        if corners:
            return copies.tilted_with_corners(image, angles[-1], random)
        return copies.tilted_to_fill(image, angles[-1])

    return step


def tilts(run: Run) -> None:
    trial, rows = Trial(run.work), []
    signed = trial.sign(run.camera)
    for least, most in TILTS:
        for name, corners in (("cropped to fill", False), ("left with corners", True)):
            angles: list[float] = []
            found = trial.verify(signed, in_turn(tilting(least, most, corners, angles), POSTED))
            made = [record for record, path in zip(found, signed, strict=True) if path]
            errors = [
                abs(record["angle"] - angle)
                for record, angle in zip(made, angles, strict=True)
                if record["verdict"] == "partial"
            ]
            right = [e <= ANGLE_WITHIN for e in errors] + [False] * (len(found) - len(errors))
            shares = share(are("partial", found)), share(right)
            worst = f"{max(errors):.3f}°" if errors else "–"
            rows.append([f"{least}° to {most}°, {name}", *shares, worst, *wrong("partial", found)])
    header = ["tilt", "partial", f"and within {ANGLE_WITHIN}°", "largest error", *WRONG]
    run.report.table("Tilts of camera-size photos", header, rows)


def halves(run: Run) -> None:
    trial, rows = Trial(run.work), []
    for strength in ("normal", "web"):
        signed = trial.sign(run.camera, "--strength", strength)
        found = trial.verify(signed, in_turn(copies.half_cropped, POSTED))
        rows.append([strength, share(are("partial", found)), *wrong("partial", found)])
    run.report.table("Half of a camera-size photo, anywhere", ["strength", "partial", *WRONG], rows)


def processor_seconds(verifier: Verifier, path: Path) -> float:
    started = time.process_time()
    verifier.verify(path)
    return time.process_time() - started


def unsigned(run: Run) -> None:
    """The cost is timed in this process, since the command's start would hide it."""
    trial, rows = Trial(run.work), []
    cv2.setNumThreads(1)
    full, quick = (Verifier(trial.public, quick=each, threads=1) for each in (False, True))
    for name, photos in (("camera-size", run.camera), ("small", spread(run.small, run.sample))):
        if photos:
            costs = [
                processor_seconds(full, path) / processor_seconds(quick, path)
                for path in photos[:1] + photos
            ][1:]  # the first warms up
            found = share(are("no_signature", trial.verify(photos)))
            rows.append([name, found, np.median(costs), max(costs)])
    header = ["pictures", "no_signature", "search / direct read, median", "at most"]
    run.report.table("Unsigned photos", header, rows)


SECTIONS: dict[str, Callable[[Run], None]] = {
    section.__name__: section for section in (frames, tilts, halves, unsigned)
}


def main() -> None:
    run_sections(__doc__, "geometry", SECTIONS, sample=24)
