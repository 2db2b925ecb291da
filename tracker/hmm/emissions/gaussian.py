"""Readings that scatter normally about each state's mean."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tracker.core import checks, ud
from tracker.core.arrays import Floats, Ints
from tracker.core.jit import kernel
from tracker.core.model import Belief, Layout
from tracker.core.rows import fill
from tracker.core.tails import LOG_2PI, chi2_tail
from tracker.core.ud import decorrelate, factorise
from tracker.errors import ParameterError
from tracker.hmm.emissions.base import Emission, Emitter, describe_moments, per_state_width


class Gaussian(Emission):
    """State k gives N(`means`[k], `covs`[k]), with `means` (K, m) and `covs` (K, m, m).

    With `covariance` "diagonal" the fields are independent, and `covs` may be variances (K, m).
    """

    kind = "gaussian"

    def __init__(
        self,
        *,
        means: ArrayLike | None = None,
        covs: ArrayLike | None = None,
        covariance: str = "full",
    ) -> None:
        self.means = None if means is None else checks.numbers("means", means)
        self.covs = None if covs is None else checks.numbers("covs", covs)
        self.covariance = checks.choice("covariance", covariance, ("full", "diagonal"))

    def sizes(self) -> tuple[int, int]:
        return per_state_width(self.means), 0

    def bind(self, states: int, layout: Layout) -> Emitter:
        shape = (states, len(layout.fields))
        means = checks.required("means", self.means)
        means = checks.shaped("means", means, shape, "a row per state, a column per field")
        return GaussianEmitter(means, covariances(self.covs, shape, self.covariance))


def covariances(covs: Floats | None, shape: tuple[int, ...], covariance: str) -> Floats:
    """Checked matrices (..., m, m) that go with means of `shape` (..., m)."""
    given, m = checks.required("covs", covs), shape[-1]
    if covariance == "diagonal" and given.ndim <= len(shape):
        variances = checks.shaped("covs", given, shape, "a variance for each mean")
        given = variances[..., None] * np.eye(m)
    meaning = 'a matrix per state; for variances alone, set covariance = "diagonal"'
    given = checks.shaped("covs", given, (*shape, m), meaning)
    if covariance == "diagonal" and (given * (1 - np.eye(m))).any():
        raise ParameterError("covs", 'has entries off the diagonal; set covariance = "full"')
    return checks.covariance("covs", given, definite=True)


class GaussianEmitter(Emitter):
    def __init__(self, means: Floats, covs: Floats) -> None:
        self.means, self.covs = np.array(means), np.array(covs)
        self.factors = ud.factors(self.covs)

    def score(self, y: Floats) -> tuple[Floats, Floats]:
        return gaussian_scores(y, self.means, self.covs, self.factors)

    def describe(self, belief: Belief) -> None:
        describe_moments(belief, self.means, self.covs)

    def sample(self, rng: np.random.Generator, path: Ints) -> Floats:
        return self.means[path] + ud.draw(rng, self.factors[path], path.shape)


@kernel
def gaussian_scores(
    y: Floats, means: Floats, covs: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """Log densities and chi-square tails (N, K) of the fields of y that are present."""
    K, m = means.shape
    scores, tails = np.empty((len(y), K)), np.empty((len(y), K))
    seen, error = np.empty(m, np.int64), np.empty(m)
    block, partial, log_dets = np.empty((m, m)), np.empty(m * m), np.zeros(K)
    for k in range(K):
        for a in range(m):
            log_dets[k] += math.log(factors[k, a * m + a])
    for i in range(len(y)):
        n = 0
        for a in range(m):
            if not math.isnan(y[i, a]):
                seen[n] = a
                n += 1
        if n == 0:
            fill(scores[i], math.nan)
            fill(tails[i], math.nan)
            continue
        for k in range(K):
            factor, log_det = factors[k], log_dets[k]
            if n < m:
                for a in range(n):
                    for b in range(n):
                        block[a, b] = covs[k, seen[a], seen[b]]
                factorise(block, n, partial)
                factor, log_det = partial, 0.0
                for a in range(n):
                    log_det += math.log(factor[a * n + a])
            for a in range(n):
                error[a] = y[i, seen[a]] - means[k, seen[a]]
            decorrelate(factor, n, error)
            chi2 = 0.0
            for a in range(n):
                chi2 += error[a] ** 2 / factor[a * n + a]
            # An overflow can leave NaN, which would read as a missing value.
            scores[i, k] = -0.5 * (chi2 + log_det + n * LOG_2PI) if chi2 < math.inf else -math.inf
            tails[i, k] = chi2_tail(chi2, n)
    return scores, tails
