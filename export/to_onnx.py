"""Turns a checkpoint into a model folder for `--model`.

    python -m export.to_onnx EC_42.pth my-model

It takes the MBRS authors' checkpoints and those of our own trainers.
"""

import argparse
import io
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from export.compact import Compact, brightness
from export.import_mbrs import from_published, read_checkpoint
from export.mbrs import MBRS
from export.train_mbrs import FINAL_PSNR, Trainee
from readme_jax.weights import write_folder

OPSET = 18
EXAMPLES = {
    "pixels": torch.zeros(2, 3, 128, 128),
    "bits": torch.zeros(2, 64),
    "strength": torch.zeros(2, 1),
}


class Traceable(nn.Module):
    """Lets the exporter trace any function of a network."""

    def __init__(self, net: nn.Module, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.net, self.function = net, function

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.function(*inputs)


def to_onnx(
    net: nn.Module, function: Callable[..., Tensor], inputs: dict[str, Tensor], output: str
) -> bytes:
    """With a dynamic batch. The tracing exporter writes no source paths into the file."""
    stored = io.BytesIO()
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        torch.onnx.export(
            Traceable(net, function).eval(),
            tuple(inputs.values()),
            stored,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=[output],
            dynamic_axes={name: {0: "batch"} for name in (*inputs, output)},
            opset_version=OPSET,
            dynamo=False,
        )
    return stored.getvalue()


def examples(*names: str) -> dict[str, Tensor]:
    return {name: EXAMPLES[name] for name in names}


def export_mbrs(net: MBRS, folder: Path) -> None:
    files = {
        "encoder.onnx": to_onnx(net, net.encoder, examples("pixels", "bits"), "marked"),
        "decoder.onnx": to_onnx(net, net.decoder.log_odds, examples("pixels"), "log_odds"),
    }
    write_folder(folder, files, scheme="paper", strength=False, cpu_slice=1)


def export_compact(net: Compact, folder: Path) -> None:
    def encode(pixels: Tensor, bits: Tensor, strength: Tensor) -> Tensor:
        change = net.write(brightness(pixels), bits.view(-1, 1, 8, 8), strength.view(-1, 1, 1, 1))
        return pixels + net.full_size(change / 127.5)

    def decode(pixels: Tensor) -> Tensor:
        return net.read(brightness(pixels)).flatten(1)

    net.freeze()
    files = {
        "encoder.onnx": to_onnx(net, encode, EXAMPLES, "marked"),
        "decoder.onnx": to_onnx(net, decode, examples("pixels"), "log_odds"),
    }
    write_folder(folder, files, scheme="robust", strength=True, cpu_slice=16)


def trained_mbrs(state: dict[str, Tensor], psnr: float = FINAL_PSNR) -> MBRS:
    trainee = Trainee(len(state["net.encoder.image_stem.0.weight"]))
    trainee.load_state_dict(state)
    return trainee.finished(psnr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--psnr", type=float, default=FINAL_PSNR, help="for an MBRS of our trainer")
    args = parser.parse_args()
    try:
        state = read_checkpoint(args.checkpoint)
        if "compact" in state:
            net = Compact()
            net.load_state_dict(state["compact"])
            export_compact(net, args.folder)
        elif "mbrs" in state:
            export_mbrs(trained_mbrs(state["mbrs"], args.psnr), args.folder)
        else:
            export_mbrs(from_published(state), args.folder)
    except (ValueError, OSError) as error:
        parser.exit(2, f"cannot convert {args.checkpoint}: {error}\n")
    print(f"wrote {args.folder}; use it with --model {args.folder}")


if __name__ == "__main__":
    main()
