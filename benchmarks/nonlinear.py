"""The compiled EKF, UKF and IMM against FilterPy's: `python -m benchmarks.nonlinear`.

The first two follow a constant velocity by radar. The IMM has three modes of constant velocity, and
reads positions. Each computes the log-likelihood. The contenders take turns, on processor time.
"""

import time
from collections.abc import Callable

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter  # type: ignore[import-untyped]

from tests.support import peers
from tracker import ConstantVelocity, Switching
from tracker.core.arrays import Floats
from tracker.core.model import Layout, Model
from tracker.core.sensors import Sensor
from tracker.core.ud import factors
from tracker.engine.batch import Estimates, Readings
from tracker.engine.engine import Engine, Rules

STREAMS = 500
ROUNDS = 9  # A round has one reading of every stream, a second after the last.
SETTLING = 6  # readings before the first round
TARGET = 30  # times FilterPy's rate
PROCESS_STD, RADAR_STD = 0.3, (1.0, 0.005, 0.2)
MODE_STDS, POSITION_STD = (0.05, 0.5, 3.0), 2.0
TRANSITION = np.array([[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
F = np.eye(4) + np.eye(4, k=2)

Peer = Callable[[Floats], float]  # from a reading to its log-likelihood


def _radar(method: str) -> tuple[Model, Layout, Callable[[Estimates], Peer]]:
    radar = Sensor(name="radar", kind="radar", fields=("r", "b", "v"), std=RADAR_STD)
    Q, R = peers.process_cov(1.0, PROCESS_STD), np.diag(RADAR_STD) ** 2

    def peer(start: Estimates) -> Peer:
        theirs = peers.PEERS[method](lambda x, dt: F @ x, start.mean, start.cov)
        theirs.slope = lambda x, dt: F
        return lambda z: theirs.follow(1.0, Q, z, R)

    model = ConstantVelocity(process_std=PROCESS_STD, axes=["x", "y"], method=method)
    return model, Layout(fields=radar.fields, sensors=(radar,)), peer


def _switching() -> tuple[Model, Layout, Callable[[Estimates], Peer]]:
    def peer(start: Estimates) -> Peer:
        filters = [KalmanFilter(4, 2) for _ in MODE_STDS]
        for each, std in zip(filters, MODE_STDS, strict=True):
            each.x, each.P, each.Q = start.mean.copy(), start.cov.copy(), peers.process_cov(1, std)
            each.F, each.H = F, np.eye(2, 4)
            each.R = POSITION_STD**2 * np.eye(2)
        theirs = IMMEstimator(filters, start.probabilities, TRANSITION)

        def follow(z: Floats) -> float:
            theirs.predict()
            before = theirs.cbar
            theirs.update(z)
            return np.log(before @ theirs.likelihood)

        return follow

    modes = {f"mode {std}": ConstantVelocity(process_std=std) for std in MODE_STDS}
    model = Switching(modes=modes, transition=TRANSITION, measurement_std=POSITION_STD)
    return model, Layout(fields=("x", "y")), peer


def measure(name: str, streams: int = STREAMS, rounds: int = ROUNDS) -> Floats:
    """Seconds per reading (rounds, 2): FilterPy's, then `Engine.step`'s. Raises if they differ."""
    model, layout, make_peer = _switching() if name == "imm" else _radar(name)
    engine, times = Engine(model, layout, Rules()), np.arange(float(SETTLING + rounds))
    y = engine.estimator.sample(np.random.default_rng(0), times, np.empty((streams, 0))).readings
    ids, unknown, u = (
        list(map(str, range(streams))),
        np.full(streams, np.nan),
        np.empty((streams, 0)),
    )
    batches = [
        Readings(ids, np.full(streams, t), unknown, y[:, i].copy(), u, unknown)
        for i, t in enumerate(times)
    ]
    for batch in batches[:SETTLING]:
        start = engine.step(batch)
    if name == "imm":  # FilterPy's modes all start from the blend, so these must too.
        gaussians = np.hstack([start.mean, factors(np.ascontiguousarray(start.cov))])
        alike = np.tile(gaussians, len(MODE_STDS))
        engine.streams.states[[engine.streams.rows[i] for i in ids], -alike.shape[1] :] = alike
    theirs, seconds = [make_peer(start.take(i)) for i in range(streams)], np.empty((rounds, 2))
    for turn, batch in enumerate(batches[SETTLING:]):
        began = time.process_time()
        expected = [follow(z) for follow, z in zip(theirs, batch.y, strict=True)]
        between = time.process_time()
        scores = engine.step(batch).log_likelihood
        seconds[turn] = np.diff([began, between, time.process_time()]) / streams
        np.testing.assert_allclose(scores, expected, rtol=1e-6, atol=1e-6, err_msg=name)
    return seconds


def run() -> None:
    print(f"{STREAMS:,} streams, {ROUNDS} rounds, median µs per reading; the answers agree to 1e-6")
    print(f"{'':6}{'FilterPy':>10}{'Engine.step':>13}{'ratio':>8}")
    slow = []
    for name in "ekf", "ukf", "imm":
        theirs, ours = 1e6 * np.median(measure(name), axis=0)
        print(f"{name.upper():6}{theirs:10.1f}{ours:13.2f}{theirs / ours:8.0f}")
        slow += [name.upper()] * bool(theirs / ours < TARGET)
    if slow:
        raise SystemExit(f"Under the target of {TARGET} times FilterPy's rate: {', '.join(slow)}.")


if __name__ == "__main__":
    run()
