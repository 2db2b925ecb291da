"""The names that `tracker` exports. Each is a promise to keep it working."""

from tracker.api.filtering import Filter, filter
from tracker.api.fitting import fit
from tracker.api.simulation import simulate
from tracker.api.smoothing import smooth
from tracker.classifier.model import Classifier
from tracker.core.learning import Fit
from tracker.core.model import Sample
from tracker.engine.batch import Estimates
from tracker.errors import TrackerError
from tracker.hmm.emissions.autoregressive import AutoregressiveEmission
from tracker.hmm.emissions.bernoulli import Bernoulli
from tracker.hmm.emissions.categorical import Categorical
from tracker.hmm.emissions.gaussian import Gaussian
from tracker.hmm.emissions.glm import GLM
from tracker.hmm.emissions.mixture import GaussianMixture
from tracker.hmm.emissions.poisson import Poisson
from tracker.hmm.model import HMM
from tracker.kalman.kinematic import ConstantAcceleration, ConstantVelocity, RandomWalk
from tracker.kalman.linear import ContinuousLinearGaussian, LinearGaussian
from tracker.kalman.turn import CoordinatedTurn
from tracker.nonlinear.model import Nonlinear
from tracker.observed.autoregressive import Autoregressive
from tracker.observed.chain import MarkovChain
from tracker.switching.model import Switching

__all__ = [
    "GLM",
    "HMM",
    "Autoregressive",
    "AutoregressiveEmission",
    "Bernoulli",
    "Categorical",
    "Classifier",
    "ConstantAcceleration",
    "ConstantVelocity",
    "ContinuousLinearGaussian",
    "CoordinatedTurn",
    "Estimates",
    "Filter",
    "Fit",
    "Gaussian",
    "GaussianMixture",
    "LinearGaussian",
    "MarkovChain",
    "Nonlinear",
    "Poisson",
    "RandomWalk",
    "Sample",
    "Switching",
    "TrackerError",
    "filter",
    "fit",
    "simulate",
    "smooth",
]
