"""Reads a checkpoint of the MBRS authors (`EC_<epoch>.pth`) into our own modules."""

import re
from pathlib import Path

import torch
from torch import Tensor

from export.mbrs import MBRS

RENAMES = {
    r"^module\.|\.module(?=\.)": "",  # left by DataParallel
    r"\.layers(?=\.)": "",
    r"image_pre_layer": "image_stem",
    r"image_first_layer": "image_blocks",
    r"message_pre_layer": "message_stem",
    r"message_first_layer": "message_blocks",
    r"after_concat_layer": "join",
    r"first_layers": "trunk",
    r"final_layer": "output",
    r"\.left\.": ".body.",
    r"\.se\.": ".gate.",
    r"\.downsample\.": ".shortcut.",
}


def our_name(key: str) -> str:
    for pattern, replacement in RENAMES.items():
        key = re.sub(pattern, replacement, key)
    return key


def from_published(state: dict[str, Tensor]) -> MBRS:
    """Raises ValueError for anything but a plain MBRS state dict, of any width."""
    tensors = {our_name(str(key)): value for key, value in state.items()}
    stem = tensors.get("encoder.image_stem.0.weight")
    if not isinstance(stem, Tensor):
        raise ValueError("it is not an MBRS checkpoint")
    if any(getattr(value, "ndim", 0) == 2 for value in tensors.values()):
        raise ValueError("it is a diffusion model, which carries 30 bits; use a plain MBRS model")
    net = MBRS(len(stem))
    try:
        net.load_state_dict(tensors)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()[:160]
        raise ValueError(f"it does not have MBRS's layers: {detail}") from None
    return net.eval()


def read_checkpoint(path: Path) -> dict:
    """Tensors only: a checkpoint from the internet must not run code."""
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise ValueError(error.strerror or "it is cut short") from None
    except Exception:  # the unpickler fails in many ways
        raise ValueError("it is not a PyTorch file of plain tensors") from None
    if not isinstance(state, dict):
        raise ValueError("it is not a state dict")
    return state
