"""Whole logs at once: smoothed, or laid out for learning."""

import numpy as np

from tracker.core.arrays import Codes, Ints
from tracker.core.learning import Data
from tracker.core.model import Layout, Steps
from tracker.core.status import RESET
from tracker.engine.batch import Estimates, Readings
from tracker.engine.engine import Engine, Rules, assemble, sequence
from tracker.engine.streams import Streams


def smooth(engine: Engine, readings: Readings) -> Estimates:
    """Each reading's estimate given all of them. Its likelihood and p-value stay the filter's."""
    estimator, rules = engine.estimator, engine.rules
    order = sequence(engine.streams, readings)
    steps = order.steps
    outcome = estimator.step(engine.streams.states, steps, float(rules.gate), rules.reset_after)
    successor = successors(steps, outcome.status)
    rows = estimator.smooth(outcome, steps, successor)
    parts = estimator.describe(rows, steps).arrays()
    parts |= estimator.joint(outcome, steps, successor, rows).arrays()
    return assemble(readings, order, outcome, parts)


def successors(steps: Steps, status: Codes) -> Ints:
    """The index of each step's next in its stream; −1 if there is none, or the stream restarts."""
    by_stream = np.argsort(steps.rows, kind="stable")
    earlier, later = by_stream[:-1], by_stream[1:]
    joined = ~np.isnan(steps.dt[later]) & (status[later] != RESET)  # A row's first dt is NaN.
    result = np.full(len(by_stream), -1)
    result[earlier[joined]] = later[joined]
    return result


def gather(layout: Layout, readings: Readings, rules: Rules) -> tuple[Data, Ints]:
    """The readings that a filter would take in, as sequences, and the index of each."""
    order = sequence(Streams(0, rules.max_streams), readings)
    by_stream = np.argsort(order.steps.rows, kind="stable")
    steps = order.steps.take(by_stream)
    steps = steps._replace(rows=np.cumsum(np.isnan(steps.dt)) - 1)
    return Data(layout, steps), order.taken[by_stream]
