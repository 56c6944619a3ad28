"""The `robust` scheme: an Ed25519 claim, through the compact network and an LDPC code."""
