"""Decodes the message from the cells' log-odds, with extra help if the mark is weak."""

from readme_jax.robust.decoding.message import decode_message

__all__ = ["decode_message"]
