"""The hidden Markov model."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tracker.core import checks
from tracker.core.arrays import Floats
from tracker.core.model import Belief, Estimator, Layout, Model, Outcome, Sample, Steps
from tracker.errors import ParameterError
from tracker.hmm.emissions.base import Emission, choose
from tracker.hmm.forward import BELIEF, forward, mix


class HMM(Model):
    """A hidden state that jumps between K values, and an `emission` that gives readings from it.

    `states` is a list of names or a count. `initial` (K,) is the distribution at the first reading,
    uniform by default. Row i of `transition` (K, K) holds the chances of leaving state i.
    """

    kind = "hmm"

    def __init__(
        self,
        *,
        emission: Emission,
        states: int | Sequence[str] | None = None,
        transition: ArrayLike | None = None,
        initial: ArrayLike | None = None,
    ) -> None:
        if not isinstance(emission, Emission):
            raise ParameterError("emission", 'must be a table such as { kind = "gaussian" }')
        if states is None:
            rows = checks.numbers("transition", checks.required("states", transition))
            states = len(np.atleast_2d(rows))
        self.states = state_names(states)
        K = len(self.states)
        self.transition = chances("transition", transition, (K, K), "a row and a column per state")
        self.initial = chances("initial", initial, (K,), "one per state")
        self.emission = emission

    def alphabet(self) -> tuple[str, ...] | None:
        return self.emission.alphabet()

    def sizes(self) -> tuple[int, int]:
        return self.emission.sizes()

    def bind(self, layout: Layout) -> "HMMEstimator":
        return HMMEstimator(self, layout)


def state_names(states: int | Sequence[str]) -> tuple[str, ...]:
    if isinstance(states, int | np.integer):
        return checks.names("states", range(checks.count("states", states)))
    return checks.names("states", states)


def chances(
    key: str, value: ArrayLike | None, shape: tuple[int, ...], meaning: str
) -> Floats | None:
    if value is None:
        return None
    return checks.distribution(key, checks.shaped(key, value, shape, meaning))


def power(transition: Floats, steps: int) -> Floats:
    """The transition over many steps. Each square is rescaled, or rounding errors would double."""
    result = np.eye(len(transition))
    for bit in f"{steps:b}":
        result = result @ result @ transition if bit == "1" else result @ result
        result /= result.sum(axis=1, keepdims=True)
    return result


class HMMEstimator(Estimator):
    def __init__(self, model: HMM, layout: Layout) -> None:
        layout.refuse(model.kind, "inputs", "angles", "std_field")
        K = len(model.states)
        self.states, self.symbols = model.states, model.alphabet() or ()
        self.width = BELIEF + K
        self.transition = np.array(checks.required("transition", model.transition))
        self.initial = np.full(K, 1 / K) if model.initial is None else np.array(model.initial)
        try:
            self.emitter = model.emission.bind(K, layout)
        except ParameterError as error:
            raise error.under("emission") from None
        powers = [power(self.transition, h) for h in layout.whole_horizons()]
        self._ahead = np.array(powers).reshape(-1, K, K)

    def step(self, table: Floats, steps: Steps, gate: float, reset_after: int) -> Outcome:
        outcome = Outcome.empty(len(steps.rows), self.width)
        scores, tails = self.emitter.score(steps.y)
        readings = steps.rows, steps.dt, scores, tails
        forward(table, *readings, self.initial, self.transition, gate, reset_after, *outcome)
        return outcome

    def describe(self, snapshots: Floats, steps: Steps) -> Belief:
        now = snapshots[:, BELIEF : BELIEF + len(self.states)].copy()
        belief = Belief(state=now.argmax(axis=1), probabilities=now)
        if len(self._ahead):
            belief.predictive_probabilities = mix(now, self._ahead)
        self.emitter.describe(belief)
        return belief

    def sample(self, rng: np.random.Generator, t: Floats, u: Floats) -> Sample:
        path = np.empty((len(u), len(t)), np.int64)
        path[:, 0] = choose(rng, np.tile(self.initial, (len(u), 1)))
        for i in range(1, len(t)):
            path[:, i] = choose(rng, self.transition[path[:, i - 1]])
        return Sample(readings=self.emitter.sample(rng, path), discrete=path)
