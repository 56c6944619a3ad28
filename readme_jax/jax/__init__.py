"""Signing and verifying in JAX pipelines, and the parts of the README paper (Choi et al.).

`sign_batch`, `sign_files`, `verify_batch`, `find_dcss`, `erpa_save` and `erpa_load` run outside
`jit`. The other functions are written for one example, and work inside `jit`, `vmap`, `lax.scan`
and `shard_map`.
"""

from readme_jax.jax.batches import FragileMarkWarning, sign_batch, verify_batch
from readme_jax.jax.bits import embed, ldpc_decode, ldpc_encode, read
from readme_jax.jax.files import sign_files
from readme_jax.jax.patches import crop, recompose
from readme_jax.jax.signing import Signed, sign
from readme_jax.paper.dcss import find_dcss
from readme_jax.paper.erpa import ErpaWeights
from readme_jax.paper.erpa import decode as erpa_decode
from readme_jax.paper.erpa import paint as erpa_paint
from readme_jax.paper.train_erpa import train as erpa_train
from readme_jax.paper.weights import load as erpa_load
from readme_jax.paper.weights import save as erpa_save

__all__ = [
    "ErpaWeights",
    "FragileMarkWarning",
    "Signed",
    "crop",
    "embed",
    "erpa_decode",
    "erpa_load",
    "erpa_paint",
    "erpa_save",
    "erpa_train",
    "find_dcss",
    "ldpc_decode",
    "ldpc_encode",
    "read",
    "recompose",
    "sign",
    "sign_batch",
    "sign_files",
    "verify_batch",
]
