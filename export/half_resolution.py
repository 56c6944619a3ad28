"""Exports the shipped `robust` networks without their first and last steps.

    python -m export.half_resolution

The released files average their input to half resolution at once, and the encoder doubles its
change at the end. These copies have the same weights, and take and give half resolution directly.
"""

from pathlib import Path

import torch
from torch import Tensor

from export.compact import HALF, Compact
from export.to_onnx import to_onnx
from readme_jax.networks.weights import SHIPPED, read_manifest, write_folder

CHECKPOINT = Path(__file__).parent / "checkpoints" / "compact.pt"
EXAMPLES = {
    "levels": torch.zeros(2, 1, HALF, HALF),
    "bits": torch.zeros(2, 64),
    "strength": torch.zeros(2, 1),
}


def main() -> None:
    net = Compact()
    net.load_state_dict(torch.load(CHECKPOINT, weights_only=True)["compact"])
    net.freeze()

    def write(levels: Tensor, bits: Tensor, strength: Tensor) -> Tensor:
        return net.write(levels, bits.view(-1, 1, 8, 8), strength.view(-1, 1, 1, 1))

    def read(levels: Tensor) -> Tensor:
        return net.read(levels).flatten(1)

    files = {
        "encoder.onnx": to_onnx(net, write, tuple(EXAMPLES), "change", EXAMPLES),
        "decoder.onnx": to_onnx(net, read, ("levels",), "log_odds", EXAMPLES),
    }
    write_folder(SHIPPED / "half", files, made_from=read_manifest(SHIPPED / "robust")["sha256"])


if __name__ == "__main__":
    main()
