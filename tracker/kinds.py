"""Every kind of model and emission, by its name in a config. A new kind is registered here."""

from tracker.classifier.model import Classifier
from tracker.core.model import Parameters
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
from tracker.nonlinear.model import FUNCTIONS, Nonlinear
from tracker.observed.autoregressive import Autoregressive
from tracker.observed.chain import MarkovChain
from tracker.switching.model import Switching

Kinds = dict[str, type[Parameters]]


def _by_name(*classes: type[Parameters]) -> Kinds:
    return {cls.kind: cls for cls in classes}


MOTIONS = RandomWalk, ConstantVelocity, ConstantAcceleration, CoordinatedTurn
MODELS = _by_name(
    *MOTIONS,
    Switching,
    LinearGaussian,
    ContinuousLinearGaussian,
    Nonlinear,
    HMM,
    MarkovChain,
    Autoregressive,
    Classifier,
)
EMISSIONS = _by_name(
    Categorical, Bernoulli, Poisson, Gaussian, GaussianMixture, AutoregressiveEmission, GLM
)

NESTED = {"emission": EMISSIONS}  # a model's keys that hold a table with a `kind` of its own
# those that hold several such tables, by name
NAMED = {"classes": _by_name(HMM), "modes": _by_name(*MOTIONS)}
CODE = {Nonlinear.kind: FUNCTIONS}  # the keys of a kind that name a function
