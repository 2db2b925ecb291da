"""Readings that are one of a few symbols."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tracker.core import checks
from tracker.core.arrays import Floats, Ints
from tracker.core.model import ABSENT, Belief, Layout
from tracker.errors import ParameterError
from tracker.hmm.emissions.base import Emission, Emitter, choose
from tracker.hmm.forward import mix


class Categorical(Emission):
    """Row k of `probabilities` (K, S) holds the chance of each of the `symbols` in state k.

    Without `symbols`, they are 0 to S − 1.
    """

    kind = "categorical"

    def __init__(
        self, *, symbols: Sequence[object] | None = None, probabilities: ArrayLike | None = None
    ) -> None:
        given = None if probabilities is None else checks.numbers("probabilities", probabilities)
        if symbols is None and given is not None:
            symbols = range(np.atleast_2d(given).shape[1])
        self.symbols = None if symbols is None else checks.names("symbols", symbols)
        self.probabilities = given

    def alphabet(self) -> tuple[str, ...]:
        return self.symbols or ()

    def bind(self, states: int, layout: Layout) -> Emitter:
        given = checks.required("probabilities", self.probabilities)
        if len(layout.fields) != 1:
            raise ParameterError("kind", "categorical reads one field; name only one in `fields`")
        shape, meaning = (states, len(self.alphabet())), "a row per state, a column per symbol"
        table = checks.shaped("probabilities", given, shape, meaning)
        return CategoricalEmitter(checks.distribution("probabilities", table))


class CategoricalEmitter(Emitter):
    def __init__(self, probabilities: Floats) -> None:
        self.probabilities = np.array(probabilities)
        # Both tables have a row per symbol, and a last one for a missing reading.
        missing = np.full(len(probabilities), np.nan)
        with np.errstate(divide="ignore"):
            self._scores = np.vstack([np.log(probabilities.T), missing])
        self._tails = np.vstack([np.array([_tails(row) for row in probabilities]).T, missing])

    def score(self, y: Floats) -> tuple[Floats, Floats]:
        index = np.where(np.isnan(y[:, 0]), -1, y[:, 0]).astype(np.int64)
        return self._scores[index], self._tails[index]

    def describe(self, belief: Belief) -> None:
        if (ahead := belief.predictive_probabilities) is not ABSENT:
            symbols = mix(ahead.reshape(-1, ahead.shape[2]), self.probabilities[None])
            belief.predictive_symbols = symbols.reshape(*ahead.shape[:2], symbols.shape[2])

    def sample(self, rng: np.random.Generator, path: Ints) -> Floats:
        return choose(rng, self.probabilities[path])[..., None].astype(float)


def _tails(chances: Floats) -> Floats:
    """For each symbol, the total chance of those that are no likelier."""
    ordered = np.sort(chances)
    return ordered.cumsum()[np.searchsorted(ordered, chances * (1 + 1e-12), side="right") - 1]
