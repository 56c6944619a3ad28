"""The logger on which verifying explains each of its steps. `verify --explain` prints it."""

import logging

log = logging.getLogger("readme_jax.verdict")
