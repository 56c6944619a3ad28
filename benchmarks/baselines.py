"""What our times are held against: Pillow alone, the peers from PyPI, and eager PyTorch."""

import io
import json
import os
import subprocess
import sys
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
RELEASE_WORKER = """
import json, sys, time, cv2, numpy, readme_jax
cv2.setNumThreads(1)
signer = readme_jax.Signer(sys.argv[1], threads=1)
verifier = readme_jax.Verifier(sys.argv[2], threads=1)
clocks = lambda: (time.perf_counter(), time.process_time())
for source, output in map(json.loads, sys.stdin):
    array = numpy.load(source) if source.endswith(".npy") else None
    started = clocks()
    if array is None:
        signer.sign_file(source, output, force=True)
    else:
        output = signer.sign(array)
    signed = clocks()
    assert verifier.verify(output)
    print(json.dumps(numpy.diff([started, signed, clocks()], axis=0).tolist()), flush=True)
"""


def seconds(function: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def resave(path: Path) -> None:
    """The floor."""
    with Image.open(path) as image:
        image.save(io.BytesIO(), "PNG" if image.format == "PNG" else "JPEG", quality=92)


@contextmanager
def release(checkout: Path, private: Path, public: Path) -> Iterator[Callable[[Path, Path], Any]]:
    """A warm process of a checkout, which signs a file or a stored array and verifies the result.

    It gives the seconds for each of the two, by the clock and by CPU time.
    """
    line = [sys.executable, "-P", "-c", RELEASE_WORKER, str(private), str(public)]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    pipe = subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe, text=True, env=environment) as worker:

        def times(source: Path, output: Path) -> Any:
            assert worker.stdin and worker.stdout
            print(json.dumps([str(source), str(output)]), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        yield times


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

    sessions, has_half, backbone.has_half = backbone._runners, backbone.has_half, False
    backbone._runners = {"encoder": one_by_one(encoder), "decoder": one_by_one(decoder)}
    try:
        yield
    finally:
        backbone._runners, backbone.has_half = sessions, has_half
