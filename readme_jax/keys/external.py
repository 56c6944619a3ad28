"""A private key that is held elsewhere, such as in a KMS, a token or ssh-agent."""

from collections.abc import Callable
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from readme_jax.errors import KeyFailure, ReadmeError, reason


@Ed25519PrivateKey.register
class ExternalKey:
    """Stands for an Ed25519 private key wherever one is accepted. It pickles if `sign` does.

    Args:
        public_key: the public half, against which each signature is checked.
        sign: turns bytes into their 64-byte Ed25519 signature. Threads may call it at once.
    """

    def __init__(self, public_key: Ed25519PublicKey, sign: Callable[[bytes], bytes]) -> None:
        if not isinstance(public_key, Ed25519PublicKey):
            raise ReadmeError("a key that is held elsewhere must be an Ed25519 one")
        self._public_key, self._sign = public_key, sign

    def public_key(self) -> Ed25519PublicKey:
        return self._public_key

    def sign(self, data: bytes) -> bytes:
        """Raises `KeyFailure` if no signature comes back, or a wrong one does."""
        try:
            signature = bytes(self._sign(data))
            self._public_key.verify(signature, data)
        except InvalidSignature:
            raise KeyFailure("the key gave a signature that is not its public key's") from None
        except Exception as error:  # the caller's own function, which may raise anything
            raise KeyFailure(f"the key did not sign: {reason(error)}") from error
        return signature

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._public_key.public_bytes_raw(), self._sign)


def _restored(public_key: bytes, sign: Callable[[bytes], bytes]) -> ExternalKey:
    return ExternalKey(Ed25519PublicKey.from_public_bytes(public_key), sign)
