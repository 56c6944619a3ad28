"""Turns a checkpoint into a model folder for `--model`.

    python -m export.to_onnx EC_42.pth my-model

It takes the MBRS authors' checkpoints and those of our own trainers.
"""

import argparse
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from export.compact import Compact, brightness
from export.import_mbrs import from_published, read_checkpoint
from export.inspector import Inspector
from export.mbrs import MBRS
from export.train_mbrs import EXPORT_PSNR, Trainee
from readme_jax.networks.weights import write_folder
from readme_jax.robust.compare.inspector import FEATURES

Network = Callable[..., Tensor]
OPSET = 18
EXAMPLES = {
    "pixels": torch.zeros(2, 3, 128, 128),
    "bits": torch.zeros(2, 64),
    "strength": torch.zeros(2, 1),
    "cells": torch.zeros(2, FEATURES, 64, 64),
}


class Traceable(nn.Module):
    """Lets the exporter trace any function of a network."""

    def __init__(self, net: nn.Module, function: Network) -> None:
        super().__init__()
        self.net, self.function = net, function

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.function(*inputs)


def to_onnx(
    net: nn.Module,
    function: Network,
    inputs: tuple[str, ...],
    output: str,
    examples: dict[str, Tensor] = EXAMPLES,
) -> bytes:
    """With a dynamic batch. The tracing exporter writes no source paths into the file."""
    axes = {name: {0: "batch"} for name in (*inputs, output)}
    if isinstance(net, Compact):  # it sees only brightness, so one channel may stand for three
        for name in axes.keys() & {"pixels", "marked"}:
            axes[name][1] = "channels"
    stored = io.BytesIO()
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        torch.onnx.export(
            Traceable(net, function).eval(),
            tuple(examples[name] for name in inputs),
            stored,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=[output],
            dynamic_axes=axes,
            opset_version=OPSET,
            dynamo=False,
        )
    return stored.getvalue()


def networks(
    state: dict[str, Any], psnr: float = EXPORT_PSNR
) -> tuple[nn.Module, Network, Network]:
    """A checkpoint's module, with its encoder and decoder as a backbone must offer them."""
    if "compact" not in state:
        mbrs = _trained_mbrs(state["mbrs"], psnr) if "mbrs" in state else from_published(state)
        return mbrs, mbrs.encoder, mbrs.decoder.log_odds
    net = Compact()
    net.load_state_dict(state["compact"])

    def encode(pixels: Tensor, bits: Tensor, strength: Tensor) -> Tensor:
        change = net.write(brightness(pixels), bits.view(-1, 1, 8, 8), strength.view(-1, 1, 1, 1))
        return pixels + net.full_size(change / 127.5)

    return net.freeze(), encode, lambda pixels: net.read(brightness(pixels)).flatten(1)


def _trained_mbrs(state: dict[str, Tensor], psnr: float) -> MBRS:
    trainee = Trainee(len(state["net.encoder.image_stem.0.weight"]))
    trainee.load_state_dict(state)
    return trainee.finished(psnr)


def export(state: dict[str, Any], folder: Path, psnr: float = EXPORT_PSNR) -> None:
    if "inspector" in state:
        inspector = Inspector()
        inspector.load_state_dict(state["inspector"])
        model = to_onnx(inspector, inspector, ("cells",), "log_odds")
        return write_folder(folder, {"inspector.onnx": model})
    net, encode, decode = networks(state, psnr)
    compact = isinstance(net, Compact)
    inputs = ("pixels", "bits", "strength") if compact else ("pixels", "bits")
    files = {
        "encoder.onnx": to_onnx(net, encode, inputs, "marked"),
        "decoder.onnx": to_onnx(net, decode, ("pixels",), "log_odds"),
    }
    scheme, cpu_slice = ("robust", 16) if compact else ("paper", 1)  # the fastest, as measured
    write_folder(folder, files, scheme=scheme, strength=compact, cpu_slice=cpu_slice)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--psnr", type=float, default=EXPORT_PSNR, help="for an MBRS of our trainer"
    )
    args = parser.parse_args()
    try:
        export(read_checkpoint(args.checkpoint), args.folder, args.psnr)
    except (ValueError, OSError) as error:
        parser.exit(2, f"cannot convert {args.checkpoint}: {error}\n")
    print(f"wrote {args.folder}")


if __name__ == "__main__":
    main()
