"""One track's filters. The daemon, the commands and the Python API all get their numbers here."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tracker.core import checks
from tracker.core.arrays import Codes, Floats, Ints
from tracker.core.model import Layout, Model, Outcome, Steps
from tracker.core.status import OK
from tracker.engine.batch import Estimates, Readings
from tracker.engine.clocks import admit, digest, swap_states
from tracker.engine.history import Entries, remember
from tracker.engine.lag import lagged
from tracker.engine.streams import Streams
from tracker.errors import ParameterError

_WINDOW_FLOATS = 1 << 20  # how much of the streams' histories is smoothed at once


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How a track treats its streams. The names are the config's."""

    gate: float = 0.0
    reset_after: int = 3
    late_window: float = 0.0
    stale_after: float = math.inf
    repeat_after: float = math.inf
    expire_after: float = math.inf
    max_streams: int = 1_000_000
    lag: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.gate < 1:
            raise ParameterError("gate", f"is {self.gate:g}; use a small p-value such as 1e-6")
        checks.count("reset_after", self.reset_after, most=10**9)
        checks.count("max_streams", self.max_streams, most=10**9)
        checks.count("lag", self.lag, least=0)


class Engine:
    def __init__(self, model: Model, layout: Layout, rules: Rules) -> None:
        self.layout, self.rules = layout, rules
        self.estimator = model.bind(layout)
        self._entries = Entries(layout, self.estimator.width)
        ring = (rules.lag + 1 if rules.lag else 0), self._entries.size
        self.streams = Streams(self.estimator.width, rules.max_streams, ring)

    def step(self, readings: Readings) -> Estimates:
        """Apply a batch in order. How readings are split into batches changes no result."""
        streams, rules = self.streams, self.rules
        order = sequence(streams, readings)
        steps = order.steps
        outcome = self.estimator.step(streams.states, steps, float(rules.gate), rules.reset_after)
        parts = self.estimator.describe(outcome.snapshots, steps).arrays()
        if self.estimator.states:
            previous = swap_states(streams.clocks, steps.rows, steps.seq, parts["state"])
            parts["previous_state"] = previous
        if rules.lag:
            parts |= self._lagged(steps, outcome)
        return assemble(readings, order, outcome, parts)

    def _lagged(self, steps: Steps, outcome: Outcome) -> dict[str, Any]:
        entries, span = self._entries.pack(steps, outcome), self.rules.lag + 1
        size, pieces = max(1, _WINDOW_FLOATS // (span * self._entries.size)), []
        for start in range(0, max(1, len(entries)), size):
            piece = slice(start, start + size)
            windows = remember(self.streams.history, steps.rows[piece], entries[piece], span)
            pieces.append(lagged(self.estimator, self._entries, windows))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    def warm_up(self) -> None:
        """Compile the kernels, or load them, by running a batch of nothing."""
        none, layout = np.empty(0), self.layout
        y, u = np.empty((0, len(layout.fields))), np.empty((0, len(layout.inputs)))
        self.step(Readings([], none, none, y, u, none))


class Order(NamedTuple):
    """Where N readings fall in their streams."""

    codes: Codes  # (N,) OK for those that count
    seq: Ints  # (N,)
    t: Floats  # (N,)
    taken: Ints  # the indices of those that count
    steps: Steps  # one for each of them


def sequence(streams: Streams, readings: Readings) -> Order:
    before = streams.readings
    rows, fresh = streams.locate(readings.ids)
    marks = readings.t, readings.arrival, digest(readings.y, readings.u)
    codes, seq, t, dt = admit(streams.clocks, rows, fresh, before, *marks)
    steps = Steps(rows, seq, t, dt, readings.y, readings.u, readings.std)
    taken = np.flatnonzero(codes == OK)
    return Order(codes, seq, t, taken, steps.take(taken) if len(taken) < len(rows) else steps)


def assemble(
    readings: Readings, order: Order, outcome: Outcome, parts: dict[str, Any]
) -> Estimates:
    """One estimate per reading, from `parts` that have one entry per step."""
    codes, seq, t, taken, _ = order
    codes[taken] = outcome.status
    parts |= {"log_likelihood": outcome.log_likelihood, "p_value": outcome.p_value}
    if len(taken) < len(codes):
        parts = {name: _spread(part, taken, len(codes)) for name, part in parts.items()}
    return Estimates(ids=readings.ids, seq=seq, t=t, codes=codes, **parts)


def _spread(part: NDArray[Any], index: Ints, count: int) -> NDArray[Any]:
    """`part` at `index` of `count` rows, with NaN or −1 in the others."""
    blank = np.nan if part.dtype.kind == "f" else -1
    result = np.full((count, *part.shape[1:]), blank, part.dtype)
    result[index] = part
    return result
