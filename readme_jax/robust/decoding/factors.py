"""Priors on groups of a message's bits, as factors that take part in belief propagation.

A prior on a group is stronger than priors on its single bits. With many trusted keys, for example,
each bit of the key hint is equally likely to be 0 or 1, yet a few known bits determine the rest. So
each factor takes its bits' log-odds from all other sources, and returns log-odds of its own.
"""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.fields import as_bits

MAX_LOG_ODDS = 14.0  # caps a prior's certainty, so that the parity checks can still overrule it
TINY = 1e-30  # avoids the logarithm of zero


class Factor(Protocol):
    """A prior on some of the message's bits."""

    @property
    def places(self) -> Array:
        """The indices of its bits in the message."""

    def advice(self, log_odds: Array) -> Array:
        """Returns this prior's log-odds for each of its bits, given the other bits' `log_odds`.

        Both arrays are in the order of `places`. A bit's own input does not affect its output.
        """


@dataclass(frozen=True)
class Independent:
    """A prior under which each bit is independently 1, with the probability in `chances`."""

    places: Array
    chances: Array

    def advice(self, log_odds: Array) -> Array:
        return _log_ratio(self.chances, 1 - self.chances)


@dataclass(frozen=True)
class OneOf:
    """A prior under which the bits probably equal one of `rows`, or else follow `otherwise`."""

    otherwise: Independent
    rows: Array  # (rows, bits), each 0.0 or 1.0
    chances: Array  # (rows,); 1 minus their sum is the probability that no row applies

    @property
    def places(self) -> Array:
        return self.otherwise.places

    def advice(self, log_odds: Array) -> Array:
        log_odds = log_odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
        one, zero = self.otherwise.chances * np.exp(log_odds), 1 - self.otherwise.chances
        unlisted = np.log1p(-self.chances.sum()) + np.log(one + zero).sum()
        listed, unlisted = _posterior(np.log(self.chances) + self.rows @ log_odds, unlisted)
        ones = listed @ self.rows
        zeros = (listed.sum() - ones).clip(0)
        unlisted = unlisted / (one + zero)
        return _log_ratio((ones + unlisted * one) / np.exp(log_odds), zeros + unlisted * zero)


@dataclass(frozen=True)
class Mixture:
    """A prior that is a weighted mixture of hypotheses about symbols of a few bits each.

    Under any one hypothesis, the symbols are independent.
    """

    places: Array  # the indices of the first symbol's bits, then the second's, and so on
    tables: Array  # (hypotheses, symbols, values): the chance of each value
    chances: Array  # (hypotheses,); 1 minus their sum is the probability of uniformly random bits

    def advice(self, log_odds: Array) -> Array:
        bit_table = _bit_table(self.tables.shape[2])
        log_odds = log_odds.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS).reshape(self.tables.shape[1], -1)
        likelihoods = np.exp(log_odds @ bit_table.T)
        likelihoods /= likelihoods.sum(1, keepdims=True)
        fits = np.einsum("hsv,sv->hs", self.tables, likelihoods)
        unforeseen = np.log1p(-self.chances.sum()) - log_odds.size * np.log(2)
        weights, unforeseen = _posterior(np.log(self.chances) + np.log(fits).sum(1), unforeseen)
        values = np.einsum("hsv,hs->sv", self.tables, weights[:, None] / fits) + unforeseen
        values *= likelihoods
        return _log_ratio(values @ bit_table / np.exp(log_odds), values @ (1 - bit_table)).ravel()


@cache
def _bit_table(count: int) -> Array:
    """Returns `(count, bits)`: the binary digits of each value from 0 to `count - 1`."""
    return as_bits(np.arange(count), count.bit_length() - 1).reshape(count, -1).astype(float)


def _posterior(scores: Array, other: float) -> tuple[Array, Array]:
    """Returns the softmax of the log weights `scores` and `other`, in the same two parts."""
    weights = np.exp(np.r_[scores, other] - scores.max(initial=other))
    weights /= weights.sum()
    return weights[:-1], weights[-1:]


def _log_ratio(ones: Array, zeros: Array) -> Array:
    """Returns the log-odds for the weights of 1 and of 0, capped at `MAX_LOG_ODDS` either way."""
    return np.asarray(np.log((ones + TINY) / (zeros + TINY)).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS))
