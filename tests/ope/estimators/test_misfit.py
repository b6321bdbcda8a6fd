"""The correction of a model that predicts a reward of 0, so that its errors are the rewards."""

import numpy as np
import pytest
from gymnasium import spaces

import ope
from ope.api.options import Options, make_problem
from ope.estimators.misfit import corrected_for_misfit
from ope.estimators.protocol import PointEstimate
from ope.learners.dynamics.history import RewardErrors
from ope.logs.arrays import LogProbs

N, T, GAMMA = 2000, 20, 0.95
TARGET = ope.FactoredPolicy([[0.3, 0.7]])


def corrected(rewards_of, logged_prob=0.5):
    """Steps of -1 and 1 are equally likely in the log."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(N, T))
    positions = rng.normal(size=(N, 1)) + (2 * actions - 1).cumsum(axis=1)
    log = ope.Episodes(
        factors=("step",),
        kinds=("discrete",),
        lengths=np.full(N, T),
        actions=actions.reshape(-1, 1),
        rewards=rewards_of(positions, rng).ravel(),
        behavior=LogProbs(np.full((N * T, 1), np.log(logged_prob))),
        obs=positions.ravel(),
        action_space=spaces.Discrete(2),
    )
    errors = RewardErrors(np.arange(N * T), log.row_episodes, log.rewards[:, None])
    problem = make_problem(log, TARGET, Options(gamma=GAMMA))
    return corrected_for_misfit(PointEstimate({"total": 0.0}, np.zeros(N)), errors, problem)


def test_it_finds_a_misfit_that_adds_up_over_the_targets_steps():
    truth = 0.4 * np.arange(1, T + 1) @ GAMMA ** np.arange(T)
    point = corrected(lambda positions, rng: positions)
    assert point.value == pytest.approx(truth, rel=0.1)  # its standard error is about 3%
    assert point.extra_variance > 0


def test_it_leaves_noise_alone():
    assert corrected(lambda positions, rng: 0.1 + rng.normal(size=positions.shape)).value == 0


def test_it_does_not_use_probabilities_that_are_wrong():
    assert corrected(lambda positions, rng: positions, logged_prob=0.4).value == 0
