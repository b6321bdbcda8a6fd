"""Whole numbers in a table may be the names of states, or a quantity."""

from dataclasses import replace

import numpy as np
import pytest

from ope.structure.numbered import has_numbered_states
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
    assert has_numbered_states(LOG)


@pytest.mark.parametrize("quantity", [stock, demand, often_rounded, countdown])
def test_a_quantity_is_not_taken_for_labels(quantity):
    obs = quantity(np.random.default_rng(0)).ravel()
    assert not has_numbered_states(replace(LOG, obs=obs, final_obs=None))
