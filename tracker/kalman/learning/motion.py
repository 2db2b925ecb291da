"""Maximum likelihood for the noises of coupled motion, and for the chances of changing mode."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tracker.core.arrays import Floats
from tracker.core.learning import Data, Fit, Options
from tracker.core.model import Model
from tracker.core.status import OK, OUTLIER, RESET
from tracker.kalman.geodesy import RADIUS
from tracker.kalman.learning.noise import SPARE, after_start
from tracker.kalman.learning.search import changes, run, typical

if TYPE_CHECKING:
    from tracker.kalman.kinematic import Kinematic

REACH = 14.0  # The search stays within this many factors of e of where it starts.
SCAN = np.log(10.0) * np.array([-3, -2, -1, -0.5, 0.5, 1, 2, 3])


class Unknown(NamedTuple):
    """Positive numbers to learn."""

    start: Floats
    guessed: bool = False  # Then it may be orders of magnitude out.
    chances: bool = False  # Each row sums to 1. Otherwise all are scaled by one factor.

    @property
    def size(self) -> int:
        return self.start.size - len(self.start) if self.chances else 1

    def at(self, logs: Floats) -> Floats:
        if not self.chances:
            return self.start * math.exp(logs[0])
        odds = self.start.copy()
        odds[~np.eye(len(odds), dtype=bool)] *= np.exp(logs)
        return odds / odds.sum(axis=1, keepdims=True)


def stride(data: Data, geodetic: bool) -> float:
    """The typical change in position from one reading to the next."""
    if data.layout.sensors:
        return typical(np.array([sensor.std[0] for sensor in data.layout.sensors]))
    fields = range(2 if geodetic else len(data.layout.fields))
    moves = np.concatenate([changes(data, field)[0] for field in fields])
    return typical(moves) * (math.radians(RADIUS) if geodetic else 1.0)


def noises(mode: "Kinematic", data: Data, step: float, agility: float = 1.0) -> dict[str, Unknown]:
    """A mode's noises. Those unset are guessed from the stride, and scaled by `agility`."""
    interval = typical(data.steps.dt)
    guesses = {
        "process_std": 0.1 * agility * step / interval ** (mode.order - 0.5),
        "turn_std": 0.03 / interval**1.5,
        "measurement_std": 0.3 * step,
    }
    unknowns = {}
    for key in mode.keys():  # noqa: SIM118
        if key in guesses and not (key == "measurement_std" and data.layout.sensors):
            given = getattr(mode, key)
            unknowns[key] = Unknown(
                np.array(guesses[key] if given is None else given), given is None
            )
    return unknowns


def fit_motion(
    build: Callable[..., Model],
    unknowns: Mapping[str, Unknown],
    order: int,
    step: float,
    data: Data,
    options: Options,
) -> Fit:
    """`build` takes the unknowns by name. `order` readings start a stream; `step` is its stride."""
    from scipy.optimize import minimize

    free = {key: x for key, x in unknowns.items() if key not in options.fixed and x.start.any()}
    edges = np.cumsum([0, *(x.size for x in free.values())])
    held = {key: x.start for key, x in unknowns.items()}

    def model_at(logs: Floats) -> Model:
        parts = zip(free.items(), np.split(logs, edges[1:]), strict=False)
        return build(**held | {key: x.at(part) for (key, x), part in parts})

    logs, history = np.zeros(edges[-1]), list[float]()
    model_at(logs).bind(data.layout)
    data.require(order + SPARE + len(logs), "learning these noises")
    if not data.layout.sensors:
        data.variances()
    counted = after_start(data, order)
    # As in `Search`, a reading that the gate turns away scores the same whatever the model.
    peak = -math.log(math.sqrt(2 * math.pi) * step) * (~np.isnan(data.steps.y)).sum(axis=1)
    rejected = peak + (math.log(options.gate) if options.gate else -1e12)

    def cost(logs: Floats) -> float:
        outcome = run(model_at(logs).bind(data.layout), data, options)
        refused = (outcome.status == OUTLIER) | (outcome.status == RESET)
        scores = np.where(refused, rejected, outcome.log_likelihood)
        return -float(np.nansum(scores[counted])) / data.observed

    def note(intermediate_result: Any) -> None:
        history.append(-intermediate_result.fun * data.observed)
        options.progress("noise", len(history), history[-1])

    for at, unknown in 2 * list(zip(edges, free.values(), strict=False)):
        if unknown.guessed:
            logs = min([logs, *(logs + x * (np.arange(len(logs)) == at) for x in SCAN)], key=cost)
    converged = True
    if len(logs):
        limits = {"maxiter": options.iterations, "ftol": options.tolerance, "eps": 1e-5}
        bounds = [(x - REACH, x + REACH) for x in logs]
        found = minimize(
            cost, logs, method="L-BFGS-B", bounds=bounds, callback=note, options=limits
        )
        logs, converged = found.x, found.status != 1  # 1: it ran out of iterations
    model = model_at(logs)
    outcome = run(model.bind(data.layout), data, options)
    accepted = outcome.status == OK
    return Fit(
        model=model,
        log_likelihood=float(np.nansum(outcome.log_likelihood[accepted])),
        parameters=len(logs),
        readings=int(accepted.sum()),
        iterations=len(history),
        converged=converged,
        history=tuple(history),
    )
