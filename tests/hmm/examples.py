"""One example of every emission."""

import tracker

CHAIN = {"transition": [[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0.2, 0, 0.8]], "initial": [0.7, 0.3, 0]}
EXAMPLES = {
    "categorical": tracker.HMM(
        **CHAIN,
        emission=tracker.Categorical(
            symbols=["a", "b", "c"], probabilities=[[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0, 0.1, 0.9]]
        ),
    ),
    "gaussian": tracker.HMM(
        **CHAIN,
        emission=tracker.Gaussian(
            means=[[0, 0], [3, 1], [-2, 4]],
            covs=[[[1, 0.3], [0.3, 1]], [[2, -0.5], [-0.5, 1]], [[0.5, 0], [0, 3]]],
        ),
    ),
    "poisson": tracker.HMM(**CHAIN, emission=tracker.Poisson(rates=[[1, 4], [8, 2], [20, 30]])),
}
