"""The functions that pendulum.toml names. The state is the angle and its rate, in radians."""

import numpy as np

GRAVITY, LENGTH, DAMPING = 9.81, 30.0, 0.1  # m/s², m, 1/s


def swing(x, dt):
    angle, rate = x
    pieces = int(np.clip(np.ceil(dt / 0.25), 1, 400))  # A long gap must not take long to compute.
    h = min(dt / pieces, 0.25)
    for _ in range(pieces):
        rate = rate - h * (GRAVITY / LENGTH * np.sin(angle) + DAMPING * rate)
        angle = angle + h * rate
    return angle, rate


def shadow(x):
    """How far the load's shadow lies from the point below the pivot, in metres."""
    return LENGTH * np.sin(x[0])
