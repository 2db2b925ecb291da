"""The compiled filter against a dict of FilterPy filters: `python -m benchmarks.kernel`.

Each contender follows the same streams of a four-state model and computes the log-likelihood.
They take turns within each round, so that a busy machine slows all alike.
"""

import time
from collections.abc import Callable

import numpy as np
from filterpy.kalman import KalmanFilter  # type: ignore[import-untyped]

from tracker import ConstantVelocity
from tracker.core.arrays import Floats
from tracker.core.model import Layout, Steps
from tracker.engine.batch import Readings
from tracker.engine.engine import Engine, Rules

STREAMS = 1000
ROUNDS = 15
BATCHES = 2  # in a round; a batch has one reading of every stream, a second after the last
SETTLING = 3  # batches before the first round, after which the wide prior has faded
TARGET = 100  # times FilterPy's rate, for the kernel
PROCESS_STD, MEASUREMENT_STD = 0.2, 5.0


def _filterpy(mean: Floats, cov: Floats) -> KalmanFilter:
    peer = KalmanFilter(dim_x=4, dim_z=2)
    peer.x, peer.P = mean.copy(), cov.copy()
    peer.F = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
    peer.Q = PROCESS_STD**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(2))
    peer.H, peer.R = np.eye(2, 4), MEASUREMENT_STD**2 * np.eye(2)
    return peer


def measure(streams: int = STREAMS, rounds: int = ROUNDS) -> dict[str, Floats]:
    """Each contender's seconds per reading (rounds,). Raises if their answers differ."""
    model = ConstantVelocity(process_std=PROCESS_STD, measurement_std=MEASUREMENT_STD)
    engine = Engine(model, Layout(fields=("x", "y")), Rules())
    rng, total = np.random.default_rng(0), SETTLING + rounds * BATCHES
    times = np.arange(float(total))
    y = engine.estimator.sample(rng, times, np.empty((streams, total, 0))).readings
    one, unknown, u = np.ones(streams), np.full(streams, np.nan), np.empty((streams, 0))
    batches = []
    for i, t in enumerate(times):
        order = rng.permutation(streams)
        ids = [f"s{stream}" for stream in order]
        batches.append(Readings(ids, t * one, unknown, y[order, i], u, unknown))

    for batch in batches[:SETTLING]:
        start = engine.step(batch)
    peers = dict(zip(start.ids, map(_filterpy, start.mean, start.cov), strict=True))
    table, rows = engine.streams.states.copy(), engine.streams.rows
    steps = [
        Steps(np.array([rows[i] for i in b.ids]), b.t.astype(int) + 1, b.t, one, b.y, u, unknown)
        for b in batches
    ]

    def step_peers(i: int) -> Floats:
        scores = []
        for name, reading in zip(batches[i].ids, batches[i].y, strict=True):
            peer = peers[name]
            peer.predict()
            peer.update(reading)
            scores.append(peer.log_likelihood)
        return np.array(scores)

    contenders: dict[str, Callable[[int], Floats]] = {
        "FilterPy": step_peers,
        "Engine.step": lambda i: engine.step(batches[i]).log_likelihood,
        "kernel": lambda i: engine.estimator.step(table, steps[i], 0.0, 3).log_likelihood,
    }
    seconds = {name: np.empty(rounds) for name in contenders}
    for turn in range(rounds):
        first, scores = SETTLING + turn * BATCHES, {}
        for name, step in contenders.items():
            began = time.perf_counter()
            scores[name] = [step(i) for i in range(first, first + BATCHES)]
            seconds[name][turn] = (time.perf_counter() - began) / (BATCHES * streams)
            np.testing.assert_allclose(scores[name], scores["FilterPy"], rtol=1e-9, err_msg=name)

    np.testing.assert_array_equal(table, engine.streams.states)
    last = engine.estimator.describe(table[steps[-1].rows], steps[-1])
    final = [peers[name] for name in batches[-1].ids]
    np.testing.assert_allclose(last.mean, [peer.x for peer in final], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(last.cov, [peer.P for peer in final], rtol=1e-9, atol=1e-9)
    return seconds


def run() -> None:
    seconds = measure()
    ratios = {name: np.median(seconds["FilterPy"]) / np.median(s) for name, s in seconds.items()}
    print(f"{STREAMS:,} streams, 4 states, {ROUNDS} rounds; the answers agree to 1e-9")
    print(f"{'':12}{'median µs':>10}{'quartiles':>20}{'readings/s':>13}{'× FilterPy':>12}")
    for name, taken in seconds.items():
        low, median, high = np.percentile(taken * 1e6, [25, 50, 75])
        spread = f"{low:.3f} to {high:.3f}"
        print(f"{name:12}{median:10.3f}{spread:>20}{1e6 / median:13,.0f}{ratios[name]:12.0f}")
    if ratios["kernel"] < TARGET:
        raise SystemExit(f"The kernel is under its target of {TARGET} times FilterPy's rate.")


if __name__ == "__main__":
    run()
