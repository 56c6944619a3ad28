"""Decodes the signed message from the watermark's log-odds, with priors if those are weak."""

from readme_jax.robust.decoding.message import decode_message

__all__ = ["decode_message"]
