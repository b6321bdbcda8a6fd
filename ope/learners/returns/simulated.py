"""What a model's rollouts give, whichever learner fitted it.

Axes: N episodes, M refits, R rollouts in each, B rollouts of the logging policy.
"""

from dataclasses import dataclass

import numpy as np

from ope.logs.sampling import Sampling
from ope.spaces import Array


@dataclass(frozen=True, eq=False)
class SimulatedReturns:
    target: Array  # (M, R) in models that were each fitted to a resample of the log
    target_weights: Array  # (M, R) how much each counts within its model
    behavior: Array  # (B,) of an imitation of the logging policy
    behavior_weights: Array  # (B,)


def resampling_weights(sampling: Sampling, rng: np.random.Generator) -> Array:
    """(N,) the sample weights, times a random one for each subject.

    This is the Bayesian bootstrap (Rubin, 1981), which leaves no cell of a table empty.
    """
    episodes = np.arange(sampling.n_episodes)
    by_subject = rng.exponential(size=sampling.n_subjects)
    return np.asarray(by_subject[sampling.row_subjects(episodes)] * sampling.row_weights(episodes))
