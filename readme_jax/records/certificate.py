"""The X.509 certificate that C2PA requires: the user's own, or a self-signed one for the key."""

from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from readme_jax.errors import Refusal, naming
from readme_jax.files.limits import MAX_KEY_BYTES
from readme_jax.files.storage import StrPath, read_file
from readme_jax.keys.identity import key_id

CLAIM_SIGNING = x509.ObjectIdentifier("1.3.6.1.4.1.62558.2.1")  # C2PA's extended key usage
# The dates are fixed so that a key always gets the same certificate. A reader then has to trust
# only that one to trust all the key's records.
NOT_BEFORE = datetime(2020, 1, 1, tzinfo=UTC)
NOT_AFTER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)  # RFC 5280's "no expiry"
# The key usages that the certificate denies, which are all but digital signatures.
USAGES = ("content_commitment", "key_encipherment", "data_encipherment", "key_agreement")
USAGES_OF_ISSUERS = ("key_cert_sign", "crl_sign", "encipher_only", "decipher_only")


def own_certificate(key: Ed25519PrivateKey) -> str:
    """Makes a self-signed certificate, in PEM. It names the key's id and no person."""
    public, its_id = key.public_key(), key_id(key.public_key())
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Self-signed"),
            x509.NameAttribute(NameOID.COMMON_NAME, f"readme-jax key {its_id}"),
        ]
    )
    usage = x509.KeyUsage(True, **dict.fromkeys(USAGES + USAGES_OF_ISSUERS, False))
    purposes = x509.ExtendedKeyUsage([CLAIM_SIGNING, ExtendedKeyUsageOID.EMAIL_PROTECTION])
    certificate = (
        x509.CertificateBuilder(name, name, public, int(its_id, 16), NOT_BEFORE, NOT_AFTER)
        .add_extension(x509.BasicConstraints(False, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(purposes, critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, None)
    )
    return certificate.public_bytes(Encoding.PEM).decode()


def users_chain(path: StrPath, key: Ed25519PrivateKey) -> str:
    """Returns the PEM certificate chain in a file, leaving out any private key that it holds.

    It refuses a chain whose first certificate is not for `key`, or is not valid today.
    """
    with naming(f"the certificate file {path}"):
        try:
            chain = x509.load_pem_x509_certificates(read_file(Path(path), MAX_KEY_BYTES))
            certified = chain[0].public_key()
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise Refusal("holds no PEM certificate, or is damaged") from None
        if certified != key.public_key():
            raise Refusal("does not begin with a certificate for the signing key")
        first, last = chain[0].not_valid_before_utc, chain[0].not_valid_after_utc
        if not first <= datetime.now(UTC) <= last:
            raise Refusal(f"is valid only from {first:%Y-%m-%d} to {last:%Y-%m-%d}")
    return "".join(certificate.public_bytes(Encoding.PEM).decode() for certificate in chain)
