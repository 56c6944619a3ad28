"""From the cells' log-odds to the message, when the code can correct them."""

from collections.abc import Iterator, Sequence

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim import layout, ldpc
from readme_jax.robust.claim.fields import as_bits
from readme_jax.robust.claim.version1 import HEADER_WIDTHS
from readme_jax.robust.locate.refine import fit_of
from readme_jax.robust.mark.cells import TRUSTS

HOPELESS = 0.3  # of the decoder's mean confidence; the code needs about 0.42
# Past about 3, each unit of the decoder's log-odds is worth only a quarter, by count of its errors.
TEMPERED_FROM, TEMPERED_SLOPE = 2.5, 0.25
EXPECTED = 12.0  # log-odds of a bit that is guessed before it is read
# The version, the time, the width and the height, by their places in the header. The first four
# bits of each are 0 up to version 3, the year 2106 and 16,383 pixels.
SMALL_FIELDS, ZEROS = (0, 4, 5, 6), 4
HINT_FIELD = 3
STARTS = np.cumsum((0, *HEADER_WIDTHS))


def decode_message(
    log_odds: Array, beliefs: Array | float = 1.0, hints: Sequence[int] = ()
) -> Array | None:
    """`beliefs` are the factors that cut cells' log-odds hold, and `hints` the likely keys'."""
    if fit_of(log_odds, None).mean() < HOPELESS:
        return None
    for attempt in _attempts(log_odds, beliefs, hints):
        message, valid = ldpc.decode(attempt.astype(np.float32))
        if valid:
            return np.asarray(message)
    return None


def _attempts(log_odds: Array, beliefs: Array | float, hints: Sequence[int]) -> Iterator[Array]:
    """The last guesses the header, which stretches the code enough for half of a picture.

    A wrong guess only fails: the signature is checked whichever attempt decodes.
    """
    for trust in TRUSTS:
        yield layout.gather(log_odds) * trust
    most = TEMPERED_FROM * beliefs + TEMPERED_SLOPE * np.abs(log_odds)
    guessed = layout.gather(log_odds.clip(-most, most))
    guessed[STARTS[[*SMALL_FIELDS], None] + np.arange(ZEROS)] -= EXPECTED
    if hints:
        bits = as_bits(list(hints), HEADER_WIDTHS[HINT_FIELD]).reshape(len(hints), -1)
        agreed = bits.all(0).astype(int) - ~bits.any(0)
        guessed[STARTS[HINT_FIELD] : STARTS[HINT_FIELD + 1]] += EXPECTED * agreed
    yield guessed
