"""The cases of `test_across_versions.py`, and the steps that both versions of the package run.

The release runs this file as a script, so it may use only the release's public names.
"""

import io
import json
import sys
from dataclasses import dataclass, field
from pathlib import Path

from PIL import Image
from skimage import data

import readme_jax


@dataclass(frozen=True)
class Case:
    """One way to sign a photo and to copy it, and what the release must say of the copy."""

    verdict: str
    basis: str
    format: str = "jpeg"
    scheme: str = "robust"
    copy: str = "untouched"  # a key of COPIES
    store: bool = False  # whether the signer and the verifier share a store of records
    options: dict = field(default_factory=dict)  # for the `Signer` of both versions
    new_options: dict = field(default_factory=dict)  # `Signer` options that the release lacks


WORDS = {"creator": "Ada Müller", "caption": "Coffee, black", "source": "capture"}
IN_FILE = {"c2pa": True, **WORDS}
GENERATED = IN_FILE | {"source": "generated"}
GENERATOR = {"generator": "Dreamer <XL>", "generator_version": "2.1"}
AI_EDIT = {"source": "ai-edited", **GENERATOR}

# Add a row for each new option or field that changes what is written.
CASES = {
    "jpeg": Case("verified", "seal"),
    "png": Case("verified", "seal", "png"),
    "webp": Case("verified", "seal", "webp"),
    "tiff": Case("verified", "seal", "tiff"),
    "avif": Case("verified", "seal", "avif"),
    "heic": Case("verified", "seal", "heic"),
    "strong, recompressed": Case(
        "verified", "seal", copy="recompressed", options={"strength": "strong"}
    ),
    "faint, recompressed": Case(
        "verified", "seal", copy="recompressed", new_options={"strength": "faint"}
    ),
    "faint with a stored record": Case(
        "verified", "record", copy="recompressed", store=True, new_options={"strength": "faint"}
    ),
    "edited": Case("altered", "seal", copy="edited"),
    "paper": Case("verified", "summary", "png", scheme="paper"),
    "jpeg with its record": Case("verified", "exact", options=IN_FILE),
    "png with its record": Case("verified", "exact", "png", options=IN_FILE),
    "webp with its record": Case("verified", "exact", "webp", options=IN_FILE),
    "tiff with its record": Case("verified", "record", "tiff", options=IN_FILE),
    "avif with its record": Case("verified", "record", "avif", options=IN_FILE),
    "heic with its record": Case("verified", "record", "heic", options=IN_FILE),
    "stored record": Case("verified", "exact", store=True, options=WORDS),
    "record with an id": Case("verified", "exact", options=IN_FILE, new_options={"id": "A-17"}),
    "generated, with its generator": Case(
        "verified", "exact", options=GENERATED, new_options=GENERATOR
    ),
    "ai-edited": Case("verified", "exact", "png", options=GENERATED, new_options=AI_EDIT),
    "ai-edited, with no record": Case(
        "verified", "seal", "avif", options={"source": "generated"}, new_options=AI_EDIT
    ),
    "stored record, recompressed": Case("verified", "record", copy="recompressed", store=True),
    "stored record, cropped": Case("partial", "record", copy="cropped", store=True),
    "stored record, edited": Case("altered", "record", copy="edited", store=True),
}


def encoded(image, quality=90):
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=quality)
    return buffer.getvalue()


def opened(file):
    return Image.open(io.BytesIO(file)).convert("RGB")


def edited(file):
    image = opened(file)
    image.paste((20, 60, 230), (250, 150, 370, 260))
    return encoded(image)


COPIES = {
    "untouched": lambda file: file,
    "recompressed": lambda file: encoded(opened(file), 85),
    "cropped": lambda file: encoded(opened(file).crop((0, 0, 540, 400)), 95),
    "edited": edited,
}


def sign(case, keys, folder, **more_options):
    """Signs the photo, writes the case's copy of it in `folder`, and returns the mark ID."""
    folder.mkdir(parents=True)
    options = case.options | more_options | ({"records": folder / "store"} if case.store else {})
    signer = readme_jax.Signer(keys / f"{case.scheme}.key", threads=1, **options)
    signed = signer.sign_bytes(encoded(Image.fromarray(data.coffee()), 95), format=case.format)
    (folder / "copy").write_bytes(COPIES[case.copy](signed.data))
    return signed.mark_id


def verify(case, keys, folder):
    store = folder / "store" if case.store else None
    verifier = readme_jax.Verifier(keys / f"{case.scheme}.pub", records=store, threads=1)
    return verifier.verify(folder / "copy").to_dict()


def report_as_the_release(root):
    """Verifies what the new code left in `root`, and the same cases as signed by this version."""
    report = {"package": readme_jax.__file__, "new": {}, "own": {}}
    for name, case in CASES.items():
        sign(case, root, root / "own" / name)
        for signer in ("new", "own"):
            report[signer][name] = verify(case, root, root / signer / name)
    print(json.dumps(report))


if __name__ == "__main__":
    report_as_the_release(Path(sys.argv[1]))
