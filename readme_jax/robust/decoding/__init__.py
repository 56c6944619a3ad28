"""From the cells' log-odds to the message: plainly, or with the help that a weak mark needs."""

from readme_jax.robust.decoding.message import decode_message

__all__ = ["decode_message"]
