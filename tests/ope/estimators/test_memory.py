"""Fitted estimators with a window of earlier steps, against exact values."""

import sys
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import ope
from ope.logs.arrays import LogProbs
from tests import pomdps
from tests.logs import coins, errors, logged, says, target_of, walks

FITS = ["Model", "DM", "MIS"]


def added(result):
    """What the notes say was added to the state."""
    marker = "added to the logged state: "
    return {note.split(marker)[1] for note in result.notes if marker in note}


def assert_right(result, truth, names=FITS):
    for name in names:
        assert errors(result[name], truth) < 4, name
        assert result[name].verdict == "ok", result[name].reasons


@pytest.mark.parametrize(("delay", "when"), [(1, "last step"), (3, "last 3 steps")])
def test_a_delayed_effect_gets_as_many_actions_as_it_takes(delay, when):
    problem = pomdps.delayed(delay)
    target = pomdps.leaning(problem)
    result = ope.evaluate(problem.log(1000), target)
    truth = problem.value_of(target)
    assert added(result) == {f"the action at the {when}."}
    assert truth - result.logged_value > 10 * result["Model"].stderr
    assert_right(result, truth)
    assert errors(result["WDR"], truth) < 4


def test_a_hidden_direction_shows_in_the_last_place():
    problem = pomdps.ring()
    target = pomdps.ByObservation(np.array([[0.8, 0.2], [0.1, 0.9]] + [[0.9, 0.1]] * 4))
    result = ope.evaluate(problem.log(1000), target, estimators=FITS)
    assert added(result) == {"entry 0 of the observation at the last step."}
    assert_right(result, problem.value_of(target))


def test_a_target_that_recalls_a_cue_is_served():
    problem, target, truth = pomdps.cues(3)
    assert_right(ope.evaluate(problem.log(500), target, estimators=FITS), truth)


def test_a_target_with_memory_is_recovered_from_its_logged_probabilities():
    problem, target, truth = pomdps.cues(2)
    log = problem.log(500)
    recalled = np.where(log.row_steps >= 2, np.roll(log.obs, 2), 0)
    probs = target.probs[recalled, log.actions[:, 0]]
    log = replace(log, target=LogProbs(np.log(probs)[:, None]))
    assert_right(ope.evaluate(log, estimators=FITS), truth)


def test_a_cue_at_the_first_step_is_kept_however_long_ago():
    def moves(state, action):
        return [(0.5, (shown, state[1])) for shown in (2, 3)]

    states = [(0, 0), (1, 1), (2, 0), (2, 1), (3, 0), (3, 1)]
    problem = pomdps.of_rules(
        states, 2, moves, lambda s, a: 2.0 * s[1] * a, lambda s: s[0] < 2, horizon=30
    )
    target = pomdps.leaning(problem)
    result = ope.evaluate(problem.log(300), target, estimators=FITS)
    assert added(result) == {"entry 0 of the observation at the first step."}
    for name in FITS:
        assert errors(result[name], problem.value_of(target)) < 4
        assert not says(result[name], "not Markov")


def test_only_value_functions_get_the_window_that_a_target_needs():
    log, target = pomdps.markov(3, 3, horizon=10).log(500), pomdps.Recalling(1, 3)
    model = ope.evaluate(log, target, estimators=["Model"])
    values = ope.evaluate(log, target, estimators=["DM"])
    assert not added(model)
    assert added(values)
    assert_right(values, model["Model"].value, ["DM"])


def test_each_factor_gets_its_own_last_action():
    log, truth = walks(1500, memory=1.0)
    result = ope.evaluate(log, coins(0.7, 0.7), estimators=["Model", "DecDM", "DecWDR"])
    assert added(result) == {"the action of 'x' and the action of 'y' at the last step."}
    assert_right(result, truth, list(result))


@pytest.mark.parametrize("has_final", [False, True])
def test_lines_follow_a_hidden_velocity(has_final, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    rng, n_episodes, horizon = np.random.default_rng(0), 400, 12
    actions = rng.integers(2, size=(n_episodes, horizon))
    velocity, places = np.zeros(n_episodes), [3 * rng.normal(size=n_episodes)]
    expected_velocity = expected_place = truth = 0.0
    for t in range(horizon):
        velocity = 0.8 * velocity + 0.2 * (actions[:, t] - 0.5) + 0.1 * rng.normal(size=n_episodes)
        places.append(places[-1] + velocity)
        truth += expected_place
        expected_velocity = 0.8 * expected_velocity + 0.2 * (0.7 - 0.5)
        expected_place += expected_velocity
    places = np.array(places).T
    columns = {"obs": places[:, :-1], "action": actions, "reward": places[:, :-1] - places[:, :1]}
    columns["obs_start"] = places[:, :1].repeat(horizon, axis=1)
    columns["obs_place"] = columns.pop("obs")
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    frame = frame.assign(episode=np.arange(len(frame)) // horizon, behavior_prob=0.5)
    log = ope.Episodes.from_frame(frame)
    if has_final:
        final = places[:, [0, -1]]
        by_name = {"start": final[:, 0], "place": final[:, 1]}
        log = replace(log, final_obs=by_name if isinstance(log.obs, dict) else final)
    result = ope.evaluate(log, coins(0.7), estimators=["Model", "DM"])
    assert added(result)
    for name in result:
        assert errors(result[name], truth) < 4
        assert result[name].stderr < truth / 4


def test_sample_weights_and_subjects_are_followed():
    problem = pomdps.delayed(1)
    log, target = problem.log(2000), pomdps.leaning(problem)
    returns = np.bincount(log.row_episodes, log.rewards)
    chances = np.where(returns > np.median(returns), 1.0, 0.3)
    kept = np.flatnonzero(np.random.default_rng(1).random(len(log)) < chances)
    drawn = replace(log[kept], sample_weights=1 / chances[kept], subjects=np.arange(len(kept)) // 3)
    result = ope.evaluate(drawn, target, estimators=FITS)
    assert added(result) == {"the action at the last step."}
    assert_right(result, problem.value_of(target))


def test_a_log_on_disk_and_a_comparison_get_the_window_too(tmp_path):
    problem = pomdps.delayed(1)
    log, bold, shy = problem.log(500), pomdps.leaning(problem), pomdps.leaning(problem, 0.3)
    log.save(tmp_path / "log.parquet")
    on_disk = ope.evaluate(tmp_path / "log.parquet", bold, estimators=["Model"], n_jobs=1)
    assert_right(on_disk, problem.value_of(bold), ["Model"])
    difference = ope.compare(log, {"bold": bold, "shy": shy}, estimators=["Model"]).differences[0]
    assert errors(difference, problem.value_of(bold) - problem.value_of(shy)) < 4


def test_a_markov_state_gets_no_window():
    env, inventory = logged("Inventory", 300, n_products=2)
    sticky = pomdps.markov(100, 3, stay=0.7, ends=0.1)
    cases = [
        (inventory, target_of(env)),
        (sticky.log(500), pomdps.leaning(sticky, 0.6)),
        (walks(500)[0], coins(0.7, 0.7)),
    ]
    for log, target in cases:
        assert not added(ope.evaluate(log, target, estimators=["Model", "DM"]))


class Echo(gym.Env):
    """It pays to name the cue before this one."""

    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.last, self.cue = 0, 0, int(self.np_random.integers(2))
        return self.cue, {}

    def step(self, action):
        reward = float(action == self.last)
        self.t, self.last, self.cue = self.t + 1, self.cue, int(self.np_random.integers(2))
        return self.cue, reward, False, self.t == 16, {}


@pytest.mark.slow
def test_a_recurrent_ppo_is_evaluated_from_a_uniform_log():
    contrib = pytest.importorskip("sb3_contrib")
    layers = {"lstm_hidden_size": 16, "net_arch": []}
    options = {"n_steps": 256, "batch_size": 256, "gamma": 0.3, "learning_rate": 0.01, "seed": 0}
    model = contrib.RecurrentPPO(
        "MlpLstmPolicy", Echo(), n_epochs=4, policy_kwargs=layers, device="cpu", **options
    ).learn(2048)
    envs = gym.vector.SyncVectorEnv([Echo] * 100)
    on_policy = ope.collect(envs, model, 3000, seed=1)
    returns = np.bincount(on_policy.row_episodes, on_policy.rewards)
    result = ope.evaluate(ope.collect(envs, coins(0.5), 1000, seed=0), model)
    assert returns.mean() > result.logged_value + 2  # it has learned to remember
    assert result["PDWIS"].verdict == "unreliable"
    assert result.recommended.verdict == "ok"
    noise = 3 * returns.std() / np.sqrt(len(returns))
    for name in FITS:
        low, high = result[name].interval
        assert low - noise < returns.mean() < high + noise, name
        assert high - low < 1.5, name
