"""Fits that smooth over what the target reads."""

import numpy as np
import pandas as pd
import pytest

import ope
from tests.logs import says

N_IDS, N_EPISODES, HORIZON = 40_000, 1000, 4


@pytest.mark.parametrize("is_rough", [True, False])
def test_a_fit_that_blends_states_which_the_target_tells_apart_is_unreliable(is_rough):
    rng, n_steps = np.random.default_rng(0), N_EPISODES * HORIZON
    effects = rng.normal(size=N_IDS) if is_rough else np.linspace(-1, 1, N_IDS)
    chances = np.where(effects > 0, 0.8, 0.2)
    obs, actions = rng.choice(N_IDS, n_steps, replace=False), rng.integers(2, size=n_steps)
    columns = {"episode": np.arange(n_steps) // HORIZON, "obs": obs, "action": actions}
    rewards = effects[obs] * actions + rng.normal(size=n_steps)
    log = ope.Episodes.from_frame(pd.DataFrame(columns).assign(reward=rewards, behavior_prob=0.5))
    result = ope.evaluate(log, np.column_stack([1 - chances, chances]))
    truth = HORIZON * np.mean(effects * chances)
    for name in ("Model", "DM"):
        assert says(result[name], "blends states") == is_rough
        assert abs(result[name].value - truth) < np.ptp(result[name].interval)
    assert abs(result.recommended.value - truth) < 3 * result.recommended.stderr
