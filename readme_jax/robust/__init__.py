"""The `robust` scheme: an Ed25519-signed payload, LDPC-coded and embedded by a small network."""
