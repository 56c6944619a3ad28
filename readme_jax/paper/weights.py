"""Saves and loads the ERPA error decoder that a model folder of the `paper` scheme may hold."""

import io
from functools import cache
from pathlib import Path

import numpy as np

from readme_jax.errors import ReadmeError, reason
from readme_jax.files.storage import StrPath
from readme_jax.networks.backbone import Backbone
from readme_jax.networks.weights import MANIFEST, SHIPPED, read_checked, read_manifest, write_folder
from readme_jax.paper.dcss import checked_offsets
from readme_jax.paper.erpa import (
    WEIGHTS_FILE,
    ErpaWeights,
    check_weights,
    read_weights,
    shipped_weights,
)

ENCODER = "encoder.onnx"
DECODER = "decoder.onnx"
NETWORKS = (ENCODER, DECODER)


def save(weights: ErpaWeights, folder: StrPath) -> None:
    """Makes `folder` a model that `Signer`, `Verifier` and `--model` use with these weights.

    If the folder already holds a model of the `paper` scheme, its networks are kept and any ERPA
    weights are replaced. Any other folder is given copies of the shipped networks.
    """
    folder = Path(folder)
    if not isinstance(weights, ErpaWeights):
        raise ReadmeError(f"the weights are a {type(weights).__name__}, not ErpaWeights")
    check_weights(weights)
    if folder.resolve().is_relative_to(SHIPPED.resolve()):
        raise ReadmeError(f"{folder} is among the shipped models, which never change")
    source = folder if any((folder / name).exists() for name in NETWORKS) else SHIPPED / "paper"
    fields = read_manifest(source)
    if fields.get("scheme") != "paper":
        raise ReadmeError(f"{folder} holds a model of another scheme, which has no use for ERPA")
    occupied = source != folder and (folder / MANIFEST).exists()
    if occupied and set(read_manifest(folder)["sha256"]) != {WEIGHTS_FILE}:
        raise ReadmeError(f"{folder} holds another kind of model; choose a new folder")
    stored = io.BytesIO()
    arrays = {n: np.asarray(getattr(weights, n), np.float32) for n in ("kernel", "bias", "noise")}
    np.savez(stored, allow_pickle=False, offsets=checked_offsets(weights.offsets), **arrays)
    files = {name: read_checked(source, name) for name in NETWORKS}
    try:
        write_folder(folder, files | {WEIGHTS_FILE: stored.getvalue()}, **fields)
    except OSError as error:
        raise ReadmeError(f"cannot write in {folder}: {reason(error)}") from None


def load(model: StrPath | None = None) -> ErpaWeights:
    """Returns the ERPA weights that a model folder uses: its own, or else the shipped ones."""
    if model is not None and WEIGHTS_FILE in read_manifest(Path(model))["sha256"]:
        return read_weights(Path(model))
    return shipped_weights()


def has_shipped_decoder(backbone: Backbone) -> bool:
    """Returns whether the backbone's decoder is the shipped one, or a copy of it.

    Thresholds on log-odds are valid only for that decoder.
    """
    return backbone.checksums[DECODER] == _shipped_decoder()


@cache
def _shipped_decoder() -> str:
    """Returns the checksum of the shipped decoder."""
    return str(read_manifest(SHIPPED / "paper")["sha256"][DECODER])
