"""Whole numbers in a table may be the names of states, or a quantity."""

from dataclasses import replace

import numpy as np
import pytest

from ope.structure.numbered import is_numbered
from ope.structure.state import state_of
from tests.sparse import Sparse

MDP = Sparse()
LOG = replace(MDP.log(MDP.probs(0.5), 200, seed=0), observation_space=None)
SHAPE = len(LOG), MDP.horizon


def stock(rng):
    return rng.integers(300, size=(len(LOG), 1)) + rng.integers(-2, 3, SHAPE).cumsum(axis=1)


def demand(rng):
    return rng.poisson(2000, SHAPE)


def often_rounded(rng):
    return np.where(rng.random(SHAPE) < 0.7, demand(rng).round(-1), demand(rng))


def countdown(rng):
    return rng.integers(10, 300, (len(LOG), 1)) - np.arange(MDP.horizon)


def test_numbered_states_are_known_by_their_moves():
    assert is_numbered(LOG.obs, LOG)


@pytest.mark.parametrize("quantity", [stock, demand, often_rounded, countdown])
def test_a_quantity_is_not_taken_for_labels(quantity):
    obs = quantity(np.random.default_rng(0)).ravel()
    assert not is_numbered(obs, replace(LOG, obs=obs, final_obs=None))


@pytest.mark.parametrize(
    "state",
    [
        {"obs": np.column_stack([LOG.row_episodes % 2, LOG.obs])},
        {"obs": None, "abstractions": (LOG.obs,)},
    ],
)
def test_numbered_states_are_labels_beside_other_columns_and_as_abstractions(state):
    log = replace(LOG, final_obs=None, **state)
    assert all(coding.discrete for coding in state_of(log).codings.values())


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("is_label", [True, False])
def test_numbers_whose_moves_tell_nothing_are_known_by_their_rewards(horizon, is_label):
    rng = np.random.default_rng(0)
    mdp = Sparse(n_states=5, sizes=(2,), horizon=horizon)
    log = replace(mdp.log(mdp.probs(1), 3000, seed=0), observation_space=None, final_obs=None)
    obs = rng.integers(1000, size=len(log))[log.row_episodes]
    effects = rng.normal(size=1000) if is_label else np.sin(np.arange(1000) / 30)
    noise = rng.normal(size=len(log))[log.row_episodes]
    rewards = effects[obs] * (2 * log.actions[:, 0] - 1) + noise
    assert is_numbered(obs, replace(log, obs=obs, rewards=rewards)) == is_label
