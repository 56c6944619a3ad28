"""Priors on groups of a message's bits, as factors that take part in belief propagation.

A bit of a key's hint is a coin's toss when it is taken alone, if there are many keys. But once the
code has settled a few of the hint's bits, the list of keys settles the rest. So each factor is told
the log-odds that its bits have from everything else, and answers with log-odds of its own.
"""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.fields import as_bits

SUREST = 14.0  # log-odds, so that the code can still overrule a prior
TINY = 1e-30


class Factor(Protocol):
    @property
    def places(self) -> Array:
        """The places of its bits in the message."""

    def advice(self, log_odds: Array) -> Array:
        """Gives each bit's log-odds by this prior, in the light of the other bits' `log_odds`."""


@dataclass(frozen=True)
class Independent:
    """Bits that are each 1 with a chance of their own."""

    places: Array
    chances: Array

    def advice(self, log_odds: Array) -> Array:
        return _log_ratio(self.chances, 1 - self.chances)


@dataclass(frozen=True)
class OneOf:
    """Bits that probably spell one row of a list, and otherwise are independent."""

    otherwise: Independent
    rows: Array  # (rows, bits), each 0.0 or 1.0
    chances: Array  # (rows,); what they leave of 1 is the chance that it is none of them

    @property
    def places(self) -> Array:
        return self.otherwise.places

    def advice(self, log_odds: Array) -> Array:
        log_odds = log_odds.clip(-SUREST, SUREST)
        one, zero = self.otherwise.chances * np.exp(log_odds), 1 - self.otherwise.chances
        unlisted = np.log1p(-self.chances.sum()) + np.log(one + zero).sum()
        listed, unlisted = _posterior(np.log(self.chances) + self.rows @ log_odds, unlisted)
        ones = listed @ self.rows
        zeros = (listed.sum() - ones).clip(0)
        unlisted = unlisted / (one + zero)
        return _log_ratio((ones + unlisted * one) / np.exp(log_odds), zeros + unlisted * zero)


@dataclass(frozen=True)
class Mixture:
    """Symbols of a few bits each, which are independent once one of some hypotheses is chosen."""

    places: Array  # each symbol's bits in turn
    tables: Array  # (hypotheses, symbols, values): the chance of each value
    chances: Array  # (hypotheses,); what they leave of 1 is the chance that all bits are random

    def advice(self, log_odds: Array) -> Array:
        spelling = _spelling(self.tables.shape[2])
        log_odds = log_odds.clip(-SUREST, SUREST).reshape(self.tables.shape[1], -1)
        likelihoods = np.exp(log_odds @ spelling.T)
        likelihoods /= likelihoods.sum(1, keepdims=True)
        fits = np.einsum("hsv,sv->hs", self.tables, likelihoods)
        unforeseen = np.log1p(-self.chances.sum()) - log_odds.size * np.log(2)
        weights, unforeseen = _posterior(np.log(self.chances) + np.log(fits).sum(1), unforeseen)
        values = np.einsum("hsv,hs->sv", self.tables, weights[:, None] / fits) + unforeseen
        values *= likelihoods
        return _log_ratio(values @ spelling / np.exp(log_odds), values @ (1 - spelling)).ravel()


@cache
def _spelling(count: int) -> Array:
    """Gives `(count, bits)`: the bits of each value of a symbol."""
    return as_bits(np.arange(count), count.bit_length() - 1).reshape(count, -1).astype(float)


def _posterior(scores: Array, other: float) -> tuple[Array, Array]:
    """Turns the logarithms of some weights, and of one other, into chances that sum to 1."""
    weights = np.exp(np.r_[scores, other] - scores.max(initial=other))
    weights /= weights.sum()
    return weights[:-1], weights[-1:]


def _log_ratio(ones: Array, zeros: Array) -> Array:
    return np.asarray(np.log((ones + TINY) / (zeros + TINY)).clip(-SUREST, SUREST))
