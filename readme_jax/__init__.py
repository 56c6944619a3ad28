"""Hide a public-key signature in a picture's pixels, and verify it from the pixels alone.

These names, with those of `readme_jax.jax` and `readme_jax.ray`, are the whole public interface.
Each loads on first use, so importing the package costs nothing and changes no setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from readme_jax.errors import KeyFailure, ReadmeError
    from readme_jax.keys.external import ExternalKey
    from readme_jax.keys.files import generate_key, load_private_key, load_public_key, save_key
    from readme_jax.results import (
        Basis,
        RecordWords,
        SignedBytes,
        SignedFile,
        SignedPixels,
        Verdict,
        Verification,
    )
    from readme_jax.signer import Signer, sign
    from readme_jax.tracing.indexing import index_records
    from readme_jax.verifier import Verifier, verify

__version__ = "0.4.0.dev0"
__all__ = [
    "Basis",
    "ExternalKey",
    "KeyFailure",
    "ReadmeError",
    "RecordWords",
    "SignedBytes",
    "SignedFile",
    "SignedPixels",
    "Signer",
    "Verdict",
    "Verification",
    "Verifier",
    "generate_key",
    "index_records",
    "load_private_key",
    "load_public_key",
    "save_key",
    "sign",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        lightest_first = ("errors", "keys.external", "keys.files", "results", "verifier", "signer")
        for module in (*lightest_first, "tracing.indexing"):
            if found := getattr(import_module(f"readme_jax.{module}"), name, None):
                return found
    raise AttributeError(f"module 'readme_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
