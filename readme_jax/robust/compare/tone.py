"""Reporting a change to the whole picture's colours, which was undone before the other checks."""

from collections.abc import Iterator

from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.recoloured import Recoloured
from readme_jax.scheme.findings import Finding


def check_tone(content: Content) -> Iterator[Finding]:
    if isinstance(content.reading, Recoloured):
        yield content.reading.cause
