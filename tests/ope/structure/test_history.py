"""The Markov check finds a planted memory or confounder, and keeps its level without one."""

import numpy as np
import pytest
from scipy import stats

from ope.structure.dependence import residuals_of
from ope.structure.history import carryover, carryover_p_value, find_confounding, find_memory
from ope.structure.parents import Family
from ope.structure.variables import Key, variable
from tests.ope.structure.planted import rows_of

N_EPISODES, HORIZON = 200, 10
N_ROWS = N_EPISODES * HORIZON
EPISODES, STEPS = np.divmod(np.arange(N_ROWS), HORIZON)
ACTION = Key("action")


def earlier(values, lag=1):
    return np.roll(values, lag) * (lag <= STEPS)


def fitted(rewards, actions):
    """The family of rewards whose one parent is the action, and its rows."""
    rows = rows_of(EPISODES, action=actions)
    table = rows.table({ACTION: 0})
    return Family(table, residuals_of(table, variable(rewards), mean_only=True)), rows


@pytest.mark.parametrize(
    "hidden",
    [
        pytest.param(lambda actions, rng: 0.5 * earlier(actions), id="the last action"),
        pytest.param(lambda actions, rng: rng.normal(size=N_EPISODES)[EPISODES], id="a trait"),
    ],
)
def test_a_state_that_was_not_logged_is_found(hidden):
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=N_ROWS)
    rewards = actions + hidden(actions, rng) + rng.normal(size=N_ROWS)
    assert find_memory(*fitted(rewards, actions), [ACTION]).p_value < 1e-5


def test_a_behavior_that_saw_more_than_the_log_is_found():
    rng = np.random.default_rng(0)
    hidden = rng.integers(2, size=N_ROWS)
    heads = np.where(hidden, 0.8, 0.4)
    actions = rng.binomial(1, heads)
    log_probs = variable(np.log(np.where(actions, heads, 1 - heads)))
    rewards = actions + hidden + rng.normal(size=N_ROWS)
    assert find_confounding(*fitted(rewards, actions), [log_probs]).p_value < 1e-5


def test_an_effect_that_carries_over_several_steps_is_found():
    rng = np.random.default_rng(0)
    scores = rng.choice([-1.0, 1.0], N_ROWS)
    residuals = 0.4 * earlier(scores, lag=3) + rng.normal(size=N_ROWS)
    assert carryover_p_value(carryover([(residuals, scores)], STEPS), STEPS) < 1e-5


@pytest.mark.parametrize("child", ["reward", "rare reward"])
def test_episodes_that_stay_in_thin_cells_raise_no_alarm(child):
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(10):
        states = rng.integers(100, size=N_EPISODES)[EPISODES]
        noise = rng.normal(size=N_ROWS)
        family, rows = fitted(noise if child == "reward" else 1.0 * (noise > 1.5), states)
        p_values.append(find_memory(family, rows, [ACTION]).p_value)
    assert min(p_values) > 0.001


def test_a_markov_log_raises_few_false_alarms():
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(200):
        heads = rng.choice([0.3, 0.6], N_ROWS)  # varies, but with nothing that matters
        actions = rng.binomial(1, heads)
        log_probs = variable(np.log(np.where(actions, heads, 1 - heads)))
        family, rows = fitted(actions + rng.normal(size=N_ROWS), actions)
        memory = find_memory(family, rows, [ACTION]).p_value
        confounding = find_confounding(family, rows, [log_probs]).p_value
        products = carryover([(family.residuals[0].values, actions - heads)], STEPS)
        p_values.append([memory, confounding, carryover_p_value(products, STEPS)])
    alarms = np.sum(np.array(p_values) < 0.05, axis=0)
    assert alarms.max() <= stats.binom.ppf(0.999, 200, 0.05)
