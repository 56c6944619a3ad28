"""Folders of model files, each with a manifest that holds their checksums."""

import json
import os
from pathlib import Path
from typing import Any

from readme_jax.errors import ReadmeError, naming
from readme_jax.files.limits import MAX_FILE_BYTES
from readme_jax.files.storage import read_file
from readme_jax.hashing import sha256

MANIFEST = "manifest.json"
MAX_MANIFEST_BYTES = 1 << 20
_PACKAGE = Path(__file__).parents[1]
# A wheel holds the weights inside the package; a checkout has them beside it.
SHIPPED = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "weights"


def model_folder(model: object) -> str:
    """Returns the `model` argument as a path, or raises an error that says what to pass."""
    if not isinstance(model, str | os.PathLike):
        raise ReadmeError(f"model= takes the path of a model folder, not a {type(model).__name__}")
    return os.fspath(model)


def read_manifest(folder: Path) -> dict[str, Any]:
    with naming(f"{folder} is not a model folder: its {MANIFEST}"):
        text = read_file(folder / MANIFEST, MAX_MANIFEST_BYTES)
    try:
        manifest = json.loads(text)
    except (ValueError, RecursionError):
        manifest = None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("sha256"), dict):
        raise ReadmeError(f"{folder / MANIFEST} is not a JSON object with `sha256` checksums")
    return manifest


def read_checked(folder: Path, name: str) -> bytes:
    """Returns a model file's bytes, after checking them against the manifest's checksum."""
    expected = read_manifest(folder)["sha256"].get(name)
    with naming(f"the model {folder / name}"):
        data = read_file(folder / name, MAX_FILE_BYTES)
    if sha256(data).hex() != expected:
        raise ReadmeError(
            f"the model {folder / name} does not match its checksum; reinstall or export it again"
        )
    return data


def write_folder(folder: Path, files: dict[str, bytes], **fields: Any) -> None:
    """Writes model files, and a manifest that holds their checksums and `fields`."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    checksums = {name: sha256(data).hex() for name, data in files.items()}
    (folder / MANIFEST).write_text(json.dumps(fields | {"sha256": checksums}, indent=2) + "\n")
