"""Chooses the carrier: the code that hides and reads bits in a traced image.

The shipped `robust` model runs in pure JAX. Any other runs in onnxruntime, through a callback.
"""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol, get_args

import jax
import jax.numpy as jnp

from readme_jax.errors import ReadmeError, check_choice
from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import BITS, GRID, Array
from readme_jax.imaging.picture import Picture
from readme_jax.interface import Scheme, load_scheme
from readme_jax.jax.callbacks import on_host
from readme_jax.jax.values import eight_bit
from readme_jax.networks.backbone import load_backbone
from readme_jax.networks.device import Device
from readme_jax.schemes import SCHEMES, SchemeName, entry_named

BIT_SHAPE = (GRID * GRID, BITS)


class Carrier(Protocol):
    """The equivalents of `Scheme.embed_bits` and `Scheme.read_bits` for traced arrays."""

    def embed_bits(self, pixels: jax.Array, bits: jax.Array, strength: jax.Array) -> jax.Array: ...

    def read_bits(self, image: jax.Array, strength: jax.Array) -> jax.Array: ...


# The pure JAX carrier of each scheme that has one. These are imported with this module, so that
# Flax is never imported in the middle of a caller's trace.
_NATIVE: dict[str, Carrier] = {
    name: import_module(entry.native) for name, entry in SCHEMES.items() if entry.native
}


def carrier_for(name: SchemeName, model: StrPath | None, device: Device, network: str) -> Carrier:
    """Returns the object that embeds and reads bits for a scheme. `model=None` is the shipped one.

    `network` is "encoder" or "decoder": the one that the caller is about to run.
    """
    check_choice("device", device, get_args(Device))
    if entry_named(name).native and (model is None or _has_native_weights(name, model)):
        return _NATIVE[name]
    scheme = load_scheme(name, model, device)
    backbone = scheme.backbone
    backbone.runner(network)  # loads it now, since a callback cannot report a faulty model
    return _Hosted(scheme, (name, backbone.device, *backbone.checksums.values()))


def _has_native_weights(name: SchemeName, model: StrPath) -> bool:
    """Returns whether the folder holds the same networks as the scheme's pure JAX version."""
    given, shipped = (load_backbone(name, folder, "cpu") for folder in (model, None))
    return given.checksums == shipped.checksums


@dataclass(frozen=True)
class _Hosted:
    """A carrier that runs a scheme's networks in onnxruntime, through a host callback."""

    scheme: Scheme[Any, Any] = field(compare=False)
    # The scheme's name, device and checksums. `jit` compares carriers by this alone, so loading the
    # same model again does not compile the function again.
    identity: tuple[str, ...]

    def embed_bits(self, pixels: jax.Array, bits: jax.Array, strength: jax.Array) -> jax.Array:
        def embed(marked: Array, pixels: Array, bits: Array, strength: Array) -> None:
            marked[...] = self.scheme.embed_bits(Picture(pixels), bits, float(strength)).pixels

        return on_host(embed, jax.ShapeDtypeStruct(pixels.shape, jnp.uint8), pixels, bits, strength)

    def read_bits(self, image: jax.Array, strength: jax.Array) -> jax.Array:
        def read(found: Array, pixels: Array, strength: Array) -> None:
            found[...] = self.scheme.read_bits(Picture(pixels), float(strength))

        @jax.custom_jvp
        def log_odds(image: jax.Array, strength: jax.Array) -> jax.Array:
            return on_host(
                read, jax.ShapeDtypeStruct(BIT_SHAPE, jnp.float32), eight_bit(image), strength
            )

        @log_odds.defjvp
        def refuse(*_: Any) -> Any:
            raise ReadmeError("`read` has a gradient only with the shipped robust model")

        return log_odds(image, strength)
