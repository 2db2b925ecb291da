"""What later readings tell about earlier states.

The smoother and the decoder need only the filtered probabilities α, never the readings:
p(j now, k next | all) = α[j] A[j, k] / (α A)[k] · γ_next[k]. So gated and missing readings count
exactly as they did in the filter, and a window may begin anywhere.

The transition into step i is `A[which[i]]`.
"""

import math

import numpy as np

from tracker.core.arrays import Floats, Ints
from tracker.core.jit import kernel, routine
from tracker.core.rows import copy, fill
from tracker.hmm.forward import condition, propagate

SAFE = 1e-100  # Products and ratios of two numbers above this stay in a float's range.


@routine
def retrace(alpha: Floats, A: Floats, later: Floats, gamma: Floats, pairs: Floats) -> None:
    """One step back: write `gamma`, which may not be `alpha`, and add to `pairs` (K, K)."""
    K = len(alpha)
    fill(gamma, 0.0)
    for k in range(K):
        prior = 0.0
        for j in range(K):
            prior += alpha[j] * A[j, k]
        if prior > 0.0:
            for j in range(K):
                # This ratio is at most 1, where later / prior could overflow.
                share = alpha[j] * A[j, k] / prior * later[k]
                gamma[j] += share
                pairs[j, k] += share
    total = 0.0
    for j in range(K):
        total += gamma[j]
    for j in range(K):
        gamma[j] = gamma[j] / total if total > 0.0 else alpha[j]


@kernel
def marginals(alpha: Floats, A: Floats, which: Ints, successor: Ints) -> Floats:
    """Smoothed probabilities (N, K) from filtered ones."""
    gamma, unused = alpha.copy(), np.zeros(A.shape[1:])
    for i in range(len(alpha) - 1, -1, -1):
        after = successor[i]
        if after >= 0:
            retrace(alpha[i], A[which[after]], gamma[after], gamma[i], unused)
    return gamma


@kernel
def pairwise(alpha: Floats, gamma: Floats, A: Floats, which: Ints, successor: Ints) -> Floats:
    """(N, K, K) the joint chances of the state before and this one; NaN where none was."""
    count, K = alpha.shape
    result, unused = np.full((count, K, K), math.nan), np.empty(K)
    for i in range(count):
        after = successor[i]
        if after >= 0:
            for j in range(K):
                fill(result[after, j], 0.0)
            retrace(alpha[i], A[which[after]], gamma[after], unused, result[after])
    return result


@kernel
def viterbi(alpha: Floats, A: Floats, which: Ints, successor: Ints) -> Ints:
    """(N,) the likeliest path. A reading's likelihood is proportional to α / prior."""
    count, K = alpha.shape
    best, log_A = np.log(alpha), np.log(A)
    origin, prior = np.zeros((count, K), np.int32), np.empty(K)
    for i in range(count):
        after = successor[i]
        if after < 0:
            continue
        propagate(alpha[i], A[which[after]], prior)
        top = best[i, _argmax(best[i])]
        for k in range(K):
            most = -math.inf
            for j in range(K):
                way = best[i, j] - top + log_A[which[after], j, k]
                if way > most:
                    most, origin[after, k] = way, j
            best[after, k] += most - math.log(prior[k]) if prior[k] > 0.0 else -math.inf
    path = np.empty(count, np.int64)
    for i in range(count - 1, -1, -1):
        after = successor[i]
        path[i] = _argmax(best[i]) if after < 0 else origin[after, path[after]]
    return path


@routine
def _argmax(values: Floats) -> int:
    found = 0
    for k in range(len(values)):
        if values[k] > values[found]:
            found = k
    return found


def expect(
    scores: Floats, bounds: Ints, initial: Floats, A: Floats, which: Ints
) -> tuple[float, Floats, Floats]:
    """Baum-Welch's expectations for whole sequences, with `scores` (N, K) 0 where missing.

    Returns the log-likelihood, the marginals (N, K) and the pairs summed by gap (G, K, K).
    If the log-likelihood is −inf, the others are undefined.
    """
    likelihoods, tops = _below_top(scores)
    np.exp(likelihoods, out=likelihoods)  # NumPy's is vectorised.
    return _expect(scores, likelihoods, tops, bounds, initial, A, which)


@kernel
def _below_top(scores: Floats) -> tuple[Floats, Floats]:
    result, tops = np.empty(scores.shape), np.empty(len(scores))
    for i in range(len(scores)):
        top = -1e300
        for k in range(scores.shape[1]):
            top = max(top, scores[i, k])
        for k in range(scores.shape[1]):
            result[i, k] = scores[i, k] - top
        tops[i] = top
    return result, tops


@kernel
def _expect(
    scores: Floats,
    gamma: Floats,
    tops: Floats,
    bounds: Ints,
    initial: Floats,
    A: Floats,
    which: Ints,
) -> tuple[float, Floats, Floats]:
    """`gamma` comes in as exp(scores − tops), and holds α on the way forward.

    Steps whose numbers are tiny take the filter's and the smoother's slower, safer routines.
    """
    K = len(initial)
    priors, pairs, work = np.empty(scores.shape), np.zeros(A.shape), np.empty(K)
    total, product = 0.0, 1.0
    for s in range(len(bounds) - 1):
        first, end = bounds[s], bounds[s + 1]
        for i in range(first, end):
            g, evidence = which[i], 0.0
            for k in range(K):
                prior = initial[k]
                if i > first:
                    prior = 0.0
                    for j in range(K):
                        prior += gamma[i - 1, j] * A[g, j, k]
                priors[i, k] = prior
                gamma[i, k] *= prior
                evidence += gamma[i, k]
            if evidence > SAFE:
                for k in range(K):
                    gamma[i, k] /= evidence
                total, product = total + tops[i], product * evidence
                if product < SAFE:
                    total, product = total + math.log(product), 1.0
            else:
                total += condition(priors[i], scores[i], gamma[i])
                if total == -math.inf:
                    return total, gamma, pairs
        for i in range(end - 1, first, -1):
            g, safe = which[i], True
            for k in range(K):
                safe &= priors[i, k] > SAFE or gamma[i, k] == 0.0
                work[k] = gamma[i, k] / max(priors[i, k], SAFE)
            if safe:
                for j in range(K):
                    alpha, smoothed = gamma[i - 1, j], 0.0
                    for k in range(K):
                        share = alpha * A[g, j, k] * work[k]
                        pairs[g, j, k] += share
                        smoothed += share
                    gamma[i - 1, j] = smoothed
            else:
                copy(gamma[i - 1], work, K)
                retrace(work, A[g], gamma[i], gamma[i - 1], pairs[g])
    return total + math.log(product), gamma, pairs
