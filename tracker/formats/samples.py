"""Simulated streams as a log."""

from typing import Any

import numpy as np

from tracker.config.topics import Pattern
from tracker.config.track import Track, label
from tracker.core.model import ABSENT, Estimator
from tracker.errors import TrackerError
from tracker.formats.times import Times

START = 1_735_689_600  # 2025-01-01 00:00 UTC


def simulate_log(
    track: Track, estimator: Estimator, streams: int, steps: int, interval: float, seed: int | None
) -> dict[str, np.ndarray]:
    """Columns in time order, with the true states beside the readings. Inputs are white noise."""
    rng = np.random.default_rng(seed)
    t = START + interval * np.arange(steps)
    u = rng.standard_normal((streams, steps, len(track.inputs)))
    sample = estimator.sample(rng, t, u)

    columns: dict[str, Any] = _identities(track, streams)  # Each broadcasts to (streams, steps).
    if track.time:
        columns[label(track.time)] = Times(track).as_number(1.0) * t
    elif interval != 1:
        columns["tst"] = t
    readings = sample.readings
    if estimator.symbols:
        readings = np.array(estimator.symbols)[readings.astype(int)]
    columns |= zip(map(label, track.fields), np.moveaxis(readings, 2, 0), strict=True)
    columns |= zip(map(label, track.inputs), np.moveaxis(u, 2, 0), strict=True)
    if sample.discrete is not ABSENT:
        columns["true_state"] = np.array(estimator.states)[sample.discrete]
    if sample.continuous is not ABSENT:
        names = [f"true_{name}" for name in estimator.components]
        columns |= zip(names, np.moveaxis(sample.continuous, 2, 0), strict=True)
    return {name: np.broadcast_to(c, (streams, steps)).T.ravel() for name, c in columns.items()}


def _identities(track: Track, streams: int) -> dict[str, np.ndarray]:
    names, pattern = [f"sim{i + 1}" for i in range(streams)], Pattern(track.topic)
    if track.id_paths:
        return {label(path): np.array(names)[:, None] for path in track.id_paths}
    if pattern.names_stream:
        return {"topic": np.array([[pattern.fill(name, track.name)] for name in names])}
    if streams > 1:
        problem = f"track {track.name} cannot tell {streams} streams apart"
        raise TrackerError(f"{problem}; give it an `id`, or {{id}} in its topic")
    return {}
