"""What our times are held against: Pillow alone, the peers from PyPI, and eager PyTorch."""

import io
import json
import os
import subprocess
import time
import venv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from readme_jax.networks.backbone import Backbone

PEERS = ("dwtDct", "dwtDctSvd", "blind-watermark")
CHECKPOINTS = Path(__file__).parents[1] / "export" / "checkpoints"


def seconds(function: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def decode(path: Path) -> None:
    with Image.open(path) as image:
        image.load()


def resave(path: Path) -> None:
    """The floor."""
    with Image.open(path) as image:
        image.save(io.BytesIO(), "PNG" if image.format == "PNG" else "JPEG", quality=92)


def peer_results(peer: str, paths: list[Path], environment: Path) -> list[dict[str, Any]]:
    """For each file: `seconds` to mark and to read, and what the mark `survived`."""
    python = environment / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (ready := environment / "ready").exists():
        venv.create(environment, with_pip=True)
        install = [str(python), "-m", "pip", "install", "--quiet"]
        subprocess.run([*install, "numpy", "opencv-python-headless", "PyWavelets"], check=True)
        subprocess.run(
            [*install, "--no-deps", "invisible-watermark", "blind-watermark"], check=True
        )
        ready.touch()
    line = [str(python), str(Path(__file__).with_name("peer_worker.py")), peer, *map(str, paths)]
    done = subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True)
    return [json.loads(row) for row in done.stdout.splitlines() if row.startswith("{")]


@contextmanager
def eager_pytorch(backbone: Backbone) -> Iterator[None]:
    """Swaps a shipped backbone's sessions for the same weights in PyTorch, a patch at a time."""
    import torch

    from export.to_onnx import networks

    torch.set_num_threads(1)
    name = {"paper": "mbrs", "robust": "compact"}[backbone.scheme]
    _, encoder, decoder = networks(torch.load(CHECKPOINTS / f"{name}.pt", weights_only=True))

    def one_by_one(network: Callable[..., Any]) -> Callable[..., np.ndarray]:
        @torch.inference_mode()
        def run(*inputs: np.ndarray) -> np.ndarray:
            rows = zip(*inputs, strict=True)
            return np.concatenate(
                [network(*(torch.tensor(x[None]) for x in row)).numpy() for row in rows]
            )

        return run

    sessions = backbone._runners
    backbone._runners = {"encoder": one_by_one(encoder), "decoder": one_by_one(decoder)}
    try:
        yield
    finally:
        backbone._runners = sessions
