"""Readings that count events."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tracker.core import checks
from tracker.core.arrays import Floats, Ints
from tracker.core.jit import kernel
from tracker.core.model import Belief, Layout
from tracker.core.tails import chi2_tail, poisson_log_mass, poisson_tail
from tracker.hmm.emissions.base import Emission, Emitter, describe_moments, per_state_width


class Poisson(Emission):
    """`rates` (K, m) holds the mean count of each field in each state. Fields are independent."""

    kind = "poisson"

    def __init__(self, *, rates: ArrayLike | None = None) -> None:
        self.rates = None if rates is None else checks.positive("rates", rates, or_zero=True)

    def sizes(self) -> tuple[int, int]:
        return per_state_width(self.rates), 0

    def bind(self, states: int, layout: Layout) -> Emitter:
        rates, shape = checks.required("rates", self.rates), (states, len(layout.fields))
        return PoissonEmitter(
            checks.shaped("rates", rates, shape, "a row per state, a column per field")
        )


class PoissonEmitter(Emitter):
    def __init__(self, rates: Floats) -> None:
        self.rates = np.array(rates)

    def score(self, y: Floats) -> tuple[Floats, Floats]:
        return poisson_scores(y, self.rates)

    def describe(self, belief: Belief) -> None:
        describe_moments(belief, self.rates, self.rates[..., None] * np.eye(self.rates.shape[1]))

    def sample(self, rng: np.random.Generator, path: Ints) -> Floats:
        return rng.poisson(self.rates[path]).astype(float)


@kernel
def poisson_scores(y: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Log masses and tails (N, K). Fisher's method joins the tails of several fields."""
    K, m = rates.shape
    scores, tails = np.empty((len(y), K)), np.empty((len(y), K))
    for i in range(len(y)):
        for k in range(K):
            score, surprise, n = 0.0, 0.0, 0
            for a in range(m):
                if not math.isnan(y[i, a]):
                    score += poisson_log_mass(y[i, a], rates[k, a])
                    surprise -= 2.0 * math.log(poisson_tail(y[i, a], rates[k, a]))
                    n += 1
            scores[i, k] = score if n else math.nan
            tails[i, k] = chi2_tail(surprise, 2 * n) if n else math.nan
    return scores, tails
