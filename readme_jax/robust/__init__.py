"""The `robust` scheme: Ed25519 over a fingerprint, through the compact network and LDPC."""
