"""Loads and runs a backbone: the ONNX networks that hide 64 bits in a patch and read them."""

import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from weakref import WeakSet

import numpy as np

from readme_jax.errors import ReadmeError, reason
from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import BITS, PATCH, Array
from readme_jax.networks.device import choose_device, open_session, usable_cores
from readme_jax.networks.forks import abandon, in_each_child
from readme_jax.networks.runners import BoundRunner, SlicedRunner
from readme_jax.networks.weights import MANIFEST, SHIPPED, model_folder, read_checked, read_manifest
from readme_jax.schemes import SCHEMES, SchemeName
from readme_jax.timing import in_network

PIXELS = (3, PATCH, PATCH)  # the shape of one patch, as the networks take it
HALF_LEVELS = (1, PATCH // 2, PATCH // 2)  # the shape of one grey patch at half resolution
READER_FOLDER = SHIPPED / "reader"
HALF_FOLDER = SHIPPED / "half"
HALF_SLICE_PATCHES = 32  # patches per call, when the half-resolution networks run on a CPU
# The size of the block that `_keep_freed_memory` allocates and frees, to make glibc keep freed
# memory for reuse. A block of more than 32 MiB would not have that effect.
LARGE_BLOCK_BYTES = 30 << 20

_loaded: WeakSet["Backbone"] = WeakSet()


class Backbone:
    """The encoder and decoder in a model folder. Threads may share one.

    Each network's onnxruntime session is opened when it is first used.
    """

    def __init__(self, folder: StrPath, device: str = "auto", threads: int | None = None) -> None:
        self.folder = Path(folder)
        manifest = read_manifest(self.folder)
        self.slice_size = manifest.get("cpu_slice", 1)
        if manifest.get("scheme") not in tuple(SCHEMES):
            raise ReadmeError(
                f"{self.folder / MANIFEST} must name a scheme: {' or '.join(SCHEMES)}"
            )
        if not isinstance(self.slice_size, int) or self.slice_size < 1:
            raise ReadmeError(f"{self.folder / MANIFEST}: cpu_slice must be 1 or more")
        self.scheme: SchemeName = manifest["scheme"]
        self.takes_strength = bool(manifest.get("strength"))
        self.checksums: dict[str, str] = manifest["sha256"]
        self.device = choose_device(device, self.scheme)
        self.threads = threads or usable_cores()
        self._models = {n: read_checked(self.folder, f"{n}.onnx") for n in ("encoder", "decoder")}
        # Whether there is a faster version of these networks, which works at half resolution.
        self.has_half = self.checksums == read_manifest(HALF_FOLDER)["made_from"]
        # Whether the shipped network that corrects a weak watermark's log-odds (the second reader)
        # was trained for this decoder. It is used only if so.
        trained_for = read_manifest(READER_FOLDER)["trained_for"]
        self.has_second_reader = trained_for.items() <= self.checksums.items()
        self._runners: dict[str, Callable[..., Array]] = {}
        self._opening = threading.Lock()
        _loaded.add(self)
        _keep_freed_memory()

    @in_network()
    def encode(self, patches: Array, bits: Array, strength: Array | float = 0.0) -> Array:
        """Returns `(N, 3, 128, 128)` patches in [-1, 1] with `(N, 64)` bits hidden in them.

        `strength` is one number or `(N,)`. If the encoder has no input for it, the encoder's change
        to the pixels is scaled by 3 dB for each unit of strength.
        """
        levels = np.broadcast_to(np.asarray(strength, np.float32), len(patches))[:, None]
        inputs = [patches, bits.astype(np.float32)]
        if self.takes_strength:
            return self.runner("encoder")(*inputs, levels)
        marked = self.runner("encoder")(*inputs)
        if not levels.any():
            return marked
        return patches + (marked - patches) * np.exp2(levels / 2)[..., None, None]

    @in_network()
    def decode(self, patches: Array) -> Array:
        """Returns the `(N, 64)` log-odds, positive for 1, of the bits in the patches."""
        return self.runner("decoder")(patches)

    @in_network()
    def encode_half(self, levels: Array, bits: Array, strengths: Array) -> Array:
        """Returns the change that hides the bits in `(N, 1, 64, 64)` half-resolution patches.

        `levels` are grey levels minus 127.5. This may be called only if `has_half` is true.
        """
        inputs = (levels, bits.astype(np.float32), strengths.astype(np.float32)[:, None])
        return self.runner("half encoder")(*inputs)

    @in_network()
    def decode_half(self, levels: Array) -> Array:
        """Returns the `(N, 64)` log-odds of patches in the form that `encode_half` takes."""
        return self.runner("half decoder")(levels)

    def runner(self, name: str) -> Callable[..., Array]:
        """Returns the function that runs a network, and opens its session on the first call.

        `name` is "encoder", "decoder", "half encoder" or "half decoder".
        """
        with self._opening:
            if name not in self._runners:
                self._runners[name] = self._open(name)
            return self._runners[name]

    def forget_sessions(self) -> None:
        """Drops the sessions in a forked child, where their threads no longer exist.

        The child opens new ones when it needs them.
        """
        abandon(self._runners)
        self._runners, self._opening = {}, threading.Lock()

    def _open(self, name: str) -> Callable[..., Array]:
        """Opens a network's session, and runs it once to check the shape of its output."""
        network = name.removeprefix("half ")
        if network == name:
            model, patch, slice_size = self._models[name], PIXELS, self.slice_size
        else:
            model = read_checked(HALF_FOLDER, f"{network}.onnx")
            patch, slice_size = HALF_LEVELS, HALF_SLICE_PATCHES
        shapes: list[tuple[int, ...]] = [patch]
        if network == "encoder":
            shapes += [(BITS,), (1,)] if self.takes_strength else [(BITS,)]
        expected = patch if network == "encoder" else (BITS,)
        try:
            session = open_session(model, self.device, self.threads)
            runner: Callable[..., Array] = SlicedRunner(session, slice_size)
            if self.device == "cuda":
                runner = BoundRunner(session, "cuda", shapes)
            output = runner(*(np.zeros((1, *shape), np.float32) for shape in shapes))
        except Exception as error:  # onnxruntime's errors share no base class
            raise ReadmeError(f"the {name} in {self.folder} cannot run: {reason(error)}") from None
        if output.shape[1:] != expected:
            raise ReadmeError(
                f"the {name} in {self.folder} gives {output.shape[1:]}, not {expected}"
            )
        return runner


def _keep_freed_memory() -> None:
    """Allocates and frees one large block, so that glibc keeps freed memory for reuse.

    glibc keeps up to twice the size of the largest block that it has freed. Without this, it
    returns each picture's arrays to the system, and mapping them again takes a fifth of the signing
    time.
    """
    np.empty(LARGE_BLOCK_BYTES, np.uint8)


def _forget_all_sessions() -> None:
    for backbone in _loaded:
        backbone.forget_sessions()


in_each_child(_forget_all_sessions)


@cache
def _default_backbone(scheme: SchemeName, device: str, threads: int | None) -> Backbone:
    return Backbone(SHIPPED / scheme, device, threads)


def load_backbone(
    scheme: SchemeName,
    model: StrPath | None = None,
    device: str = "auto",
    threads: int | None = None,
) -> Backbone:
    """Returns the backbone in the folder `model`, or the scheme's shipped one if that is None.

    A model that was made for another scheme is an error.
    """
    if model is None:
        return _default_backbone(scheme, device, threads)
    backbone = Backbone(model_folder(model), device, threads)
    if backbone.scheme != scheme:
        raise ReadmeError(
            f"the model in {backbone.folder} serves the {backbone.scheme} scheme, "
            f"but the key is for the {scheme} scheme"
        )
    return backbone
