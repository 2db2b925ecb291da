"""What follows from filtered rows: their moments, now or ahead, and their smoothed selves."""

from tracker.core.arrays import Floats, Ints
from tracker.core.jit import kernel
from tracker.core.rows import all_finite, copy
from tracker.core.ud import cov_entry
from tracker.kalman.motion.dynamics import journey, predict, propagate, recentre, rotate
from tracker.kalman.motion.joint import blend, look_back, subroutine, triangulate
from tracker.kalman.motion.plan import (
    AGE,
    FORECAST,
    LAT,
    LON,
    OTHER,
    Plan,
    Scratch,
    chances_at,
    gaussian_at,
)
from tracker.kalman.motion.sensing import displacement


@kernel
def moments(
    plan: Plan,
    s: Scratch,
    row: Floats,
    snapshots: Floats,
    horizons: Floats,
    moves: Floats,
    chances: Floats,
    mean: Floats,
    cov: Floats,
) -> None:
    """Fill `chances` (N, H, K), `mean` (N, H, n) and `cov` (N, H, n, n). `row` is scratch."""
    n, K, whole = plan.n, len(plan.modes), s.vectors[OTHER]
    shares, gaussians = row[chances_at(plan) : gaussian_at(plan, 0)], row[gaussian_at(plan, 0) :]
    for i in range(len(snapshots)):
        for h in range(len(horizons)):
            copy(snapshots[i], row, len(row))
            if horizons[h] > 0.0:
                predict(plan, row, moves[h], horizons[h], s)
                if plan.geodetic:
                    recentre(plan, row)
            blend(gaussians, shares, n, whole, s.W, s.w)
            if plan.geodetic:
                whole[0], whole[1] = row[LAT], row[LON]
            for k in range(K):
                chances[i, h, k] = shares[k]
            for a in range(n):
                mean[i, h, a] = whole[a]
                for b in range(a + 1):
                    cov[i, h, a, b] = cov[i, h, b, a] = cov_entry(whole[n:], n, a, b)


@kernel
def smooth_motion(
    plan: Plan, s: Scratch, row: Floats, rows: Floats, successor: Ints, dt: Floats, moves: Floats
) -> None:
    """Smooth `rows` in place. `row` is scratch."""
    for i in range(len(rows) - 1, -1, -1):
        j = successor[i]
        if j >= 0 and rows[i, AGE] > 0.0:
            copy(rows[j if dt[j] == 0.0 else i], row, len(row))
            if dt[j] > 0.0:
                _smooth(plan, s, rows[i], rows[j], dt[j], moves[j], row)
            if all_finite(row):
                copy(row, rows[i], len(row))


@subroutine
def _smooth(
    plan: Plan, s: Scratch, now: Floats, later: Floats, dt: float, moves: Floats, result: Floats
) -> None:
    """Kim's smoother: a Rauch-Tung-Striebel step for each pair of modes, blended by their chances.

    It takes the mode now to depend on later readings only through the next mode.
    """
    n, K, at = plan.n, len(plan.modes), chances_at(plan)
    shares, ahead, target = s.scores[0], s.scores[1], s.vectors[OTHER]
    north, east, cos, sin = 0.0, 0.0, 1.0, 0.0
    if plan.geodetic:
        north, east = displacement(now[LAT], now[LON], later[LAT], later[LON])
        _, _, cos, sin = journey(now[LAT], now[LON], north, east)
    for j in range(K):
        ahead[j] = 0.0
        for i in range(K):
            ahead[j] += now[at + i] * plan.transition[i, j]
    for i in range(K):
        gaussian, total = now[gaussian_at(plan, i) :], 0.0
        for j in range(K):
            both = now[at + i] * plan.transition[i, j]
            shares[j] = both / ahead[j] * later[at + j] if both > 0.0 else 0.0
            total += shares[j]
        result[at + i] = total
        if not total > 0.0:
            continue
        for j in range(K):
            shares[j] /= total
            copy(later[gaussian_at(plan, j) :], target, n + n * n)
            if plan.geodetic:
                target[0], target[1] = target[0] + north, target[1] + east
                rotate(target, n, plan.m, cos, -sin)
            columns = propagate(plan, j, moves[j], dt, gaussian, s)
            triangulate(s.W, s.w, 2 * n, columns, s.joint)
            pair = s.gaussians[j * (n + n * n) :]
            look_back(gaussian, n, s.joint, s.vectors[FORECAST], target, pair, s.W, s.w)
        blend(s.gaussians, shares, n, result[gaussian_at(plan, i) :], s.W, s.w)
    if plan.geodetic:
        recentre(plan, result)
