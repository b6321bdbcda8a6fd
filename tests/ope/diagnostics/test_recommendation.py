"""The choice among estimates, above all where none is `ok`."""

from dataclasses import replace

import numpy as np
import pytest

import ope
from tests.sparse import ByTable, Sparse


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_that_fails_a_check_is_preferred_to_weights_that_say_nothing(seed):
    mdp = Sparse(n_states=30, horizon=15)
    behavior, target = mdp.probs(0.9), mdp.probs(0.05)
    log = mdp.log(behavior, 1000, seed)
    # Each episode has its own luck, which is not logged and which no action changes.
    luck = np.random.default_rng(seed).normal(size=len(log))
    log = replace(log, rewards=log.rewards + (luck - luck.mean())[log.row_episodes])
    result = ope.evaluate(log, ByTable(target))
    assert result["PDWIS"].ess < 5
    assert result.recommended.name in ("Model", "DM", "MIS")
    assert abs(result.recommended.value - mdp.value(target)) < 4 * result.recommended.stderr


def test_a_model_too_thin_for_the_action_does_not_win_by_its_narrow_interval():
    mdp = Sparse()
    target = mdp.probs(0.2)
    result = ope.evaluate(mdp.log(mdp.probs(0.8), 600, seed=2), ByTable(target))
    errors = {name: abs(one.value - mdp.value(target)) for name, one in result.estimates.items()}
    assert result["Model"].stderr < result.recommended.stderr
    assert errors[result.recommended.name] < errors["Model"] / 2
