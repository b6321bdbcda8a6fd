"""The estimators that fit a model or a value function, against exact answers."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

import ope
from tests.enumeration import ByState, Move, Toy, every_episode, exact_value
from tests.logs import coins, errors, evaluated, logged, says, table, target_of, walks

DIRECT = ["Model", "DM", "MIS", "DecDM", "DecMIS"]
ROBUST = ["DR", "WDR", "DecDR", "DecWDR"]
BY_OWN_STATE = ope.FactoredPolicy([[[0.2, 0.8], [0.7, 0.3]], [[0.1, 0.9], [0.55, 0.45]]])


class Wrong(BaseEstimator):
    """A value function that has nothing to do with the problem."""

    def fit(self, inputs, outcomes):
        return self

    def predict(self, inputs):
        return 3 + np.sin(inputs @ np.arange(1, 1 + inputs.shape[1]))


class Fading:
    """Chooses 1 less often as the episode goes on."""

    def distribution(self, batch):
        one = 0.9 / (1 + batch.steps)
        return [np.column_stack([1 - one, one])] * 2


def slippery(ends=0.0):
    """Each factor's next state is its sub-action or else its old state, with equal chances."""

    def moves(state, action):
        rewards = (state[0] - 0.3 * action[0], 2.0 * state[1] * action[1])
        stop = ends * action[0]
        return [
            Move((stop if over else 1 - stop) / 4, (x, y), rewards, 0.0, over)
            for x in (state[0], action[0])
            for y in (state[1], action[1])
            for over in (False, True)
        ]

    return Toy(("a", "b"), (2, 2), {(0, 0): 0.5, (1, 0): 0.25, (0, 1): 0.25}, moves, 3)


@pytest.mark.parametrize("name", ["DR", "DecDR"])
def test_doubly_robust_is_unbiased_with_a_wrong_model(name):
    toy = slippery()
    every, truth = every_episode(toy, coins(0.3, 0.6)), exact_value(toy, BY_OWN_STATE, 0.9)
    found = every.expectation(name, BY_OWN_STATE, gamma=0.9, regressor=Wrong())
    assert found == pytest.approx(truth, abs=1e-12)
    direct = ope.evaluate(every.log, BY_OWN_STATE, gamma=0.9, estimators=["DM"], regressor=Wrong())
    assert abs(direct["DM"].value - truth) > 0.1
    assert direct["DM"].verdict != "ok"


@pytest.mark.parametrize("target", [BY_OWN_STATE, Fading()])
@pytest.mark.parametrize(("ends", "names"), [(0, DIRECT), (0.5, DIRECT[:3])])
def test_fits_converge_to_the_value(ends, names, target):
    toy = replace(slippery(ends), horizon=3 - bool(ends))
    log = every_episode(toy, coins(0.5, 0.5)).population()
    log = log[np.tile(np.arange(len(log)), 4)]
    result = ope.evaluate(log, target, gamma=0.9, estimators=names)
    truth = exact_value(toy, target, 0.9)
    assert [result[name].value for name in names] == pytest.approx([truth] * len(names), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "kwargs"),
    [("Inventory", {"n_products": 2}), ("SysAdmin", {"n_machines": 3, "coupling": 0})],
)
def test_every_fit_agrees_with_dynamic_programming(name, kwargs):
    env, log = logged(name, 3000, declared=False, **kwargs)
    result = ope.evaluate(log, target_of(env), gamma=0.9, estimators=DIRECT + ROBUST)
    truth = ope.true_value(env, target_of(env), gamma=0.9)
    for estimate in result.estimates.values():
        assert errors(estimate, truth) < 4, estimate


def test_the_model_serves_a_target_that_reads_everything_under_coupling():
    env, log = logged("SysAdmin", 2000, declared=False)
    target = ByState(lambda z: [[0.9, 0.1] if z[d] and z[d - 1] else [0.2, 0.8] for d in range(6)])
    best = ope.evaluate(log, target, gamma=0.9).recommended
    assert best.name == "Model"
    assert errors(best, ope.true_value(env, target, gamma=0.9)) < 4


def test_sepsis():
    env = gym.make("FactoredSepsis-v0").unwrapped
    log = logged("Sepsis", 10_000, behavior=ope.UniformPolicy(env.action_space))[1]
    found = ope.evaluate(log, ope.FactoredPolicy(env.noisy_policy(0)), estimators=["Model"])
    assert errors(found["Model"], 0.561363) < 4
    assert found["Model"].stderr < 0.01


def test_continuous_states():
    log, truth = walks(2000)
    names = ["Model", "DM", "DecDM", *ROBUST]
    result = ope.evaluate(log, coins(0.7, 0.7), estimators=[*names, "DecPDWIS"])
    assert max(errors(result[name], truth) for name in names) < 4
    assert result["Model"].stderr < result["DecPDWIS"].stderr
    with pytest.raises(ValueError, match="discrete states"):
        ope.evaluate(log, coins(0.7, 0.7), estimators=["MIS"])


def test_a_users_regressor():
    log, truth = walks(2000)
    result = ope.evaluate(
        log, coins(0.7, 0.7), estimators=["DM", "DecWDR"], regressor=LinearRegression()
    )
    assert errors(result["DecWDR"], truth) < 4
    assert abs(result["DM"].value - truth) < 4 * result["DecWDR"].stderr
    assert says(result["DM"], "regressor's own bias")


def test_sub_rewards_are_learned_from_a_total():
    env, log = logged("Inventory", 2000, declared=False, n_products=6)
    names = ["Model", "DecDM", "DecWDR", "DecMIS", "PI"]
    result = ope.evaluate(replace(log, sub_rewards=None), target_of(env), estimators=names)
    truth = ope.true_value(env, target_of(env))
    for name in names:
        assert errors(result[name], truth) < 4
    assert result["DecDM"].stderr < result["PI"].stderr
    assert any("additive regression" in note for note in result.notes)


def test_a_total_that_is_no_sum_is_noticed():
    log = replace(logged("Bandit", 2000, declared=False, beta=2)[1], sub_rewards=None)
    result = ope.evaluate(log, coins(0.8, 0.8))
    assert result["DecDM"].verdict == result["PI"].verdict == "unreliable"
    assert result["Model"].value == pytest.approx(1.6 + 2 * 0.64)


def test_the_target_is_recovered_from_its_logged_probabilities():
    env, log = logged("Inventory", 500, n_products=2)
    frame, probs = log.to_frame(), np.array(env.target_policy[0])
    for name in log.factors:
        frame[f"target_prob_{name}"] = probs[frame[f"abstraction_{name}"], frame[f"action_{name}"]]
    given = ope.evaluate(log, target_of(env), estimators=DIRECT + ROBUST).to_frame()
    recovered = evaluated(frame, estimators=DIRECT + ROBUST).to_frame()
    np.testing.assert_allclose(recovered["value"], given["value"])


@pytest.mark.parametrize("name", ["Model", "DM", "MIS"])
def test_what_the_log_never_shows_is_reported(name):
    rng = np.random.default_rng(0)
    states = rng.integers(2, size=1000)
    actions = rng.integers(2, size=1000) * states  # never 1 in state 0
    rewards = 5 + actions + rng.normal(size=1000)
    frame = table(rewards[:, None], 1 - states / 2, action=actions, abstraction_0=states)
    found = evaluated(frame, coins(0.5), estimators=[name])[name]
    assert found.verdict == "unreliable"
    assert says(found, "the log never shows")
    assert found.value > 4.5


def test_weak_memories_that_lean_the_same_way_are_found():
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(1000, 5, 12))
    rewards = rng.normal(size=actions.shape)
    rewards[:, 1:] += 0.06 * actions[:, :-1]  # two standard errors for each factor
    roles = {"action": actions, "reward": rewards, "behavior_prob": np.full(actions.shape, 0.5)}
    columns = {f"{k}_{d}": x[..., d].ravel() for k, x in roles.items() for d in range(12)}
    frame = pd.DataFrame(columns | {"episode": np.repeat(np.arange(1000), 5)})
    found = evaluated(frame, coins(*[0.9] * 12), estimators=["Model"])["Model"]
    assert says(found, "not Markov")


def test_a_behavior_that_saw_more_than_the_log_is_found():
    rng = np.random.default_rng(0)
    one = rng.choice([0.2, 0.8], 3000)  # follows what was not logged, and so does the reward
    actions = (rng.random(3000) < one).astype(int)
    rewards = 5 * one + rng.normal(size=3000)
    frame = table(rewards[:, None], np.where(actions, one, 1 - one), action=actions)
    result = evaluated(frame, coins(0.9))
    assert result["Model"].verdict == "unreliable"
    assert says(result["Model"], "saw something that the log lacks")
    assert errors(result.recommended, 2.5) < 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["discrete", "total", "continuous"])
def test_standard_errors_include_the_error_of_fitting(kind):
    names, n_logs, found = ["Model", "DecDM", "DecWDR"], 150, []
    for seed in range(n_logs):
        if kind == "continuous":
            (log, truth), target = walks(300, seed), coins(0.7, 0.7)
        else:
            env, log = logged("Inventory", 300, seed, n_products=2, horizon=5)
            log = replace(log, sub_rewards=None) if kind == "total" else log
            truth = ope.true_value(env, target := target_of(env))
        result = ope.evaluate(log, target, estimators=names)
        found.append([errors(result[name], truth) for name in names])
    spread = np.sqrt(np.mean(np.square(found), axis=0))
    assert spread == pytest.approx(1, abs=3.5 / np.sqrt(2 * n_logs))
