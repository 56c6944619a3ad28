"""The table of signing schemes. The type of a key decides which scheme it is used with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.rsa import (
    RSAPrivateKey,
    RSAPublicKey,
    generate_private_key,
)

from readme_jax.errors import ReadmeError

SchemeName: TypeAlias = Literal["robust", "paper"]
PrivateKey: TypeAlias = Ed25519PrivateKey | RSAPrivateKey
PublicKey: TypeAlias = Ed25519PublicKey | RSAPublicKey

# The `paper` scheme has room for a signature of exactly 32 patches of 64 bits, so only this RSA key
# size works.
RSA_BITS = 2048


@dataclass(frozen=True)
class SchemeEntry:
    """What is known about a scheme without importing its implementation."""

    # The "module:class" of the scheme's `interface.Scheme`. It is imported only when needed, so
    # that `keygen` loads no neural network.
    implementation: str
    key_types: tuple[type, type]  # the classes of its private and public keys
    generate_key: Callable[[], PrivateKey]
    key_bits: int | None = None  # the required key size, for a key type that has several
    native: str | None = None  # the module with its `embed_bits` and `read_bits` in pure JAX
    gains_from_gpu: bool = False  # true if running its networks takes most of its time
    always_rgb: bool = False  # true if it converts a grey picture to RGB
    square_side_pixels: int | None = None  # the side of the square that it resizes to, if it does

    def signed_shape(self, shape: tuple[int, ...], keep_size: bool) -> tuple[int, ...]:
        """Returns the shape that an `(H, W, C)` array has once it is signed."""
        height, width, channels = shape
        if self.square_side_pixels and not keep_size:
            height = width = self.square_side_pixels
        if self.always_rgb and channels < 3:
            channels += 2
        return height, width, channels


# A verifier tries the schemes in this order, which puts the quicker one first.
SCHEMES: dict[SchemeName, SchemeEntry] = {
    "robust": SchemeEntry(
        "readme_jax.robust.scheme:Robust",
        (Ed25519PrivateKey, Ed25519PublicKey),
        Ed25519PrivateKey.generate,
        native="readme_jax.robust.native.marks",
    ),
    "paper": SchemeEntry(
        "readme_jax.paper.scheme:Paper",
        (RSAPrivateKey, RSAPublicKey),
        partial(generate_private_key, 65537, RSA_BITS),
        RSA_BITS,
        gains_from_gpu=True,
        always_rgb=True,
        square_side_pixels=1024,
    ),
}


def entry_named(name: SchemeName) -> SchemeEntry:
    """Returns the scheme's entry, or raises `ReadmeError` if there is none of that name."""
    if name not in SCHEMES:
        raise ReadmeError(f"there is no scheme {name!r}; choose {' or '.join(map(repr, SCHEMES))}")
    return SCHEMES[name]


def scheme_of(key: object) -> SchemeName:
    """Returns the name of the scheme that uses this kind of key, or raises `ReadmeError`."""
    kind = f"of the wrong kind ({type(key).__name__})"
    for name, entry in SCHEMES.items():
        if isinstance(key, entry.key_types):
            if (bits := getattr(key, "key_size", None)) == entry.key_bits:
                return name
            kind = f"a {bits}-bit RSA key"
    raise ReadmeError(f"the key is {kind}; use Ed25519, or {RSA_BITS}-bit RSA for the paper scheme")
