"""The scaled forward recursion.

A stream's row is its outlier count, then the probability of each state.
"""

import math

import numpy as np

from tracker.core.arrays import Codes, Floats, Ints
from tracker.core.jit import kernel, routine
from tracker.core.rows import copy, fill
from tracker.core.status import MISSING, OK, RESET, RUN, judge

BELIEF = 1  # where the probabilities start in a row


@kernel
def forward(
    table: Floats,
    rows: Ints,
    dt: Floats,
    scores: Floats,
    tails: Floats,
    initial: Floats,
    A: Floats,
    gate: float,
    reset_after: int,
    status: Codes,
    log_likelihood: Floats,
    p_value: Floats,
    snapshots: Floats,
) -> None:
    """`scores` (N, K) is log p(reading | state), NaN if missing; `tails` holds their p-values."""
    K = len(initial)
    prior, posterior = np.empty(K), np.empty(K)
    for i in range(len(rows)):
        row = table[rows[i]]
        alpha = row[BELIEF : BELIEF + K]
        if math.isnan(dt[i]):
            row[RUN] = 0.0
            copy(initial, prior, K)
        else:
            propagate(alpha, A, prior)
        copy(prior, alpha, K)
        status[i], log_likelihood[i], p_value[i] = MISSING, math.nan, math.nan
        if not math.isnan(scores[i, 0]):
            log_likelihood[i] = condition(prior, scores[i], posterior)
            p = 0.0
            for k in range(K):
                p += prior[k] * tails[i, k]
            p_value[i] = min(p, 1.0)
            status[i] = judge(row, log_likelihood[i], p_value[i], gate, reset_after)
            if status[i] == OK:
                copy(posterior, alpha, K)
            elif status[i] == RESET:
                # Every state is allowed: the initial distribution may rule out the very one that
                # the stream is in.
                fill(prior, 1.0 / K)
                possible = condition(prior, scores[i], posterior) > -math.inf
                copy(posterior if possible else initial, alpha, K)
        copy(row, snapshots[i], len(row))


@routine
def propagate(alpha: Floats, A: Floats, result: Floats) -> None:
    """result ← alpha A, rescaled so that rounding cannot build up over a long gap."""
    K = len(alpha)
    fill(result, 0.0)
    for j in range(K):
        weight = alpha[j]
        for k in range(K):
            result[k] += weight * A[j, k]
    total = 0.0
    for k in range(K):
        total += result[k]
    for k in range(K):
        result[k] /= total


@routine
def condition(prior: Floats, scores: Floats, posterior: Floats) -> float:
    """Bayes' rule. Returns log p(reading); if that is −inf, `posterior` is left undefined."""
    K = len(prior)
    # Only reachable states set the scale, or an unreachable one could push them all to zero.
    top = -math.inf
    for k in range(K):
        if prior[k] > 0.0 and scores[k] > top:
            top = scores[k]
    if top == -math.inf:
        return top
    total = 0.0
    for k in range(K):
        posterior[k] = prior[k] * math.exp(scores[k] - top) if prior[k] > 0.0 else 0.0
        total += posterior[k]
    for k in range(K):
        posterior[k] /= total
    return top + math.log(total)


@kernel
def mix(weights: Floats, parts: Floats) -> Floats:
    """weights (N, K) times each of parts (H, K, p), as (N, H, p).

    A library's matrix product rounds differently for different N, and results must not depend on
    how readings were batched.
    """
    horizons, K, p = parts.shape
    result = np.zeros((len(weights), horizons, p))
    for i in range(len(weights)):
        for h in range(horizons):
            for k in range(K):
                for j in range(p):
                    result[i, h, j] += weights[i, k] * parts[h, k, j]
    return result


@kernel
def mixture_moments(weights: Floats, means: Floats, covs: Floats) -> tuple[Floats, Floats]:
    """Mean (N, H, m) and covariance (N, H, m, m) of mixtures with `weights` (N, H, K).

    The parts are `means` (·, K, m) and `covs` (·, K, m, m): one set for all, or one per reading.
    """
    (count, horizons, K), m = weights.shape, means.shape[2]
    mean, cov = np.zeros((count, horizons, m)), np.zeros((count, horizons, m, m))
    for i in range(count):
        mu, sigma = means[min(i, len(means) - 1)], covs[min(i, len(covs) - 1)]
        for h in range(horizons):
            for k in range(K):
                for a in range(m):
                    mean[i, h, a] += weights[i, h, k] * mu[k, a]
            for k in range(K):
                for a in range(m):
                    for b in range(m):
                        apart = (mu[k, a] - mean[i, h, a]) * (mu[k, b] - mean[i, h, b])
                        cov[i, h, a, b] += weights[i, h, k] * (sigma[k, a, b] + apart)
    return mean, cov
