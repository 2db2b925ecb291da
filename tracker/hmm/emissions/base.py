"""What an HMM asks of an emission."""

from abc import ABC, abstractmethod

import numpy as np

from tracker.core.arrays import Floats, Ints
from tracker.core.model import ABSENT, Belief, Layout, Parameters
from tracker.hmm.forward import mixture_moments


class Emitter(ABC):
    """An emission made ready for K states and one layout."""

    @abstractmethod
    def score(self, y: Floats) -> tuple[Floats, Floats]:
        """For readings (N, m), each state's log-likelihood and p-value (N, K); NaN if missing."""

    @abstractmethod
    def describe(self, belief: Belief) -> None:
        """Add what the probabilities in `belief` imply for the measurement."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, path: Ints) -> Floats:
        """Readings (streams, steps, m) from states (streams, steps)."""


class Emission(Parameters, ABC):
    """The distribution of a reading in each state."""

    @abstractmethod
    def bind(self, states: int, layout: Layout) -> Emitter:
        """Raises ParameterError if a parameter is unset or has the wrong shape."""

    def alphabet(self) -> tuple[str, ...] | None:
        """As `Model.alphabet`."""
        return None

    def sizes(self) -> tuple[int, int]:
        """As `Model.sizes`."""
        return 1, 0


def describe_moments(belief: Belief, means: Floats, covs: Floats) -> None:
    """Describe a numeric reading from its `means` (K, m) and `covs` (K, m, m) in each state."""
    means, covs = np.array(means[None]), np.array(covs[None])
    value, spread = mixture_moments(belief.probabilities[:, None].copy(), means, 0 * covs)
    belief.value, belief.std = value[:, 0], np.sqrt(spread[:, 0].diagonal(axis1=1, axis2=2))
    if belief.predictive_probabilities is not ABSENT:
        forecast = mixture_moments(belief.predictive_probabilities, means, covs)
        belief.predictive_mean, belief.predictive_cov = forecast


def per_state_width(parameter: Floats | None) -> int:
    """The number of fields that a parameter with a row per state implies."""
    return parameter.shape[1] if parameter is not None and parameter.ndim > 1 else 1


def choose(rng: np.random.Generator, probabilities: Floats) -> Ints:
    """One index drawn from each distribution along the last axis."""
    edges = probabilities.cumsum(axis=-1)
    return (rng.random((*edges.shape[:-1], 1)) * edges[..., -1:] >= edges).sum(axis=-1)
