"""The networks behind `Model`, `DM`, `DR` and `WDR`, against the values of running the target."""

import json
import sys
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch

import ope
from ope.cli.output import json_text
from ope.estimators import ModelBased
from ope.learners import NeuralDynamics
from tests.continuous import GAMMA, Coin, Push, Swing
from tests.logs import coins, errors, logged, says, target_of, walks

SWING, BEHAVIOR, TARGET = Swing(), Coin(0), Coin(2)


@pytest.fixture(scope="module")
def log():
    return SWING.log(BEHAVIOR)


@pytest.fixture(scope="module")
def result(log):
    return ope.evaluate(log, TARGET, gamma=GAMMA)


def noted(result, words):
    return any(words in note for note in result.notes)


def test_networks_find_the_value_of_a_nonlinear_problem(result):
    truth = SWING.value(TARGET)
    assert result.learner == json.loads(json_text(result))["learner"] == "networks"
    assert noted(result, "neural networks")
    assert result.recommended.name == "Model"
    assert result.recommended.verdict == "ok"
    assert truth - result.logged_value > 10 * result["Model"].stderr
    for name in ("Model", "DM", "DR", "WDR"):
        assert errors(result[name], truth) < 4, name
    assert result["WDR"].stderr < result["PDWIS"].stderr


def test_fqe_is_another_name_for_dm(log, result):
    asked = ope.evaluate(log, TARGET, gamma=GAMMA, estimators=["FQE"])
    assert asked["FQE"] == asked["DM"] == result["DM"]


def test_the_report_draws_logged_beside_simulated_episodes(result, tmp_path):
    logged_line, simulated_line, _ = result.plot("episodes").axes[0].lines
    np.testing.assert_allclose(simulated_line.get_ydata(), logged_line.get_ydata(), rtol=0.15)
    result.save_report(tmp_path / "report.html")
    assert "Does the model behave like the log?" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_comparison_fits_the_dynamics_once_and_pairs_the_policies(monkeypatch):
    fits, fit = [], NeuralDynamics.fit
    monkeypatch.setattr(NeuralDynamics, "fit", lambda *a: fits.append(1) or fit(*a))
    policies = {"a": Coin(1.5), "b": Coin(1.2)}
    compared = ope.compare(SWING.log(BEHAVIOR, 100), policies, gamma=GAMMA, estimators=["Model"])
    difference = compared.differences[0]
    assert len(fits) == 1
    assert errors(difference, SWING.value(Coin(1.5)) - SWING.value(Coin(1.2))) < 4
    assert difference.stderr < compared["b"]["Model"].stderr / 2


def test_a_deterministic_target_on_a_log_without_probabilities():
    swing = Swing(continuous=True)
    log = swing.log(Push(0, noise=0.6))
    result = ope.evaluate(log, Push(0.4), gamma=GAMMA)
    assert list(result) == ["Model", "DM"]
    assert result.recommended.verdict == "ok"
    assert errors(result.recommended, swing.value(Push(0.4))) < 4
    assert noted(result, "does not record drove both")
    with pytest.raises(ValueError, match=r"'behavior_prob'.*fit_behavior"):
        ope.evaluate(log, Push(0.4), estimators=["WDR"])


@pytest.mark.slow
def test_actions_that_the_log_does_not_surround_are_named():
    log = Swing(continuous=True).log(Push(0.3, noise=0.02), 100)
    result = ope.evaluate(log, Push(0.3, offset=0.3), gamma=GAMMA)
    for name in ("Model", "DM"):
        assert result[name].verdict == "unreliable"
        assert says(result[name], "do not surround")


@pytest.mark.slow
def test_a_hidden_speed_is_recovered_from_the_last_step():
    swing = Swing(hide_speed=True)
    result = ope.evaluate(swing.log(BEHAVIOR, 200), TARGET, gamma=GAMMA)
    assert noted(result, "added to the logged state")
    assert result["Model"].verdict == "ok"
    for name in ("Model", "DM"):
        assert errors(result[name], swing.value(TARGET)) < 4


def test_a_hidden_speed_is_found_by_a_model_that_is_given_no_window():
    model = ModelBased(NeuralDynamics(n_resamples=2))
    log = Swing(hide_speed=True).log(BEHAVIOR, 100)
    found = ope.evaluate(log, TARGET, gamma=GAMMA, estimators=[model])["ModelBased"]
    assert found.verdict == "unreliable"
    assert says(found, "not Markov")


def test_tables_stay_where_they_do_as_well():
    env, discrete = logged("Inventory", 200, n_products=2)
    assert ope.evaluate(discrete, target_of(env)).learner == "tables"
    linear = ope.evaluate(walks(500)[0], coins(0.7, 0.7), estimators=["Model"])
    assert linear.learner == "tables"
    assert noted(linear, "tables and lines")


def test_without_torch_the_result_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    result = ope.evaluate(SWING.log(BEHAVIOR), TARGET, gamma=GAMMA, estimators=["Model"])
    assert result.learner == "tables"
    assert noted(result, "factored-ope[neural]")


def test_a_device_that_is_not_there_is_refused(log):
    with pytest.raises(ope.InputError, match="device is 'abacus'"):
        ope.evaluate(log, TARGET, device="abacus")


@pytest.mark.slow
def test_fitting_is_seeded_and_leaves_torch_as_it_was(result):
    threads = torch.get_num_threads()
    torch.set_num_threads(6)
    try:
        before = torch.get_rng_state()
        with torch.no_grad():
            ope.evaluate(SWING.log(BEHAVIOR, 90), TARGET, estimators=["Model"])
        assert torch.get_num_threads() == 6
        assert torch.equal(torch.get_rng_state(), before)
    finally:
        torch.set_num_threads(threads)
    assert ope.evaluate(SWING.log(BEHAVIOR), TARGET, gamma=GAMMA).estimates == result.estimates
    other = ope.evaluate(SWING.log(BEHAVIOR), TARGET, gamma=GAMMA, seed=1)
    assert other["Model"].value != result["Model"].value


@pytest.mark.slow
def test_states_that_the_log_never_reaches_give_no_tight_miss():
    swing = Swing(horizon=30)
    found = ope.evaluate(swing.log(Coin(-3)), Coin(6), gamma=GAMMA)["Model"]
    assert found.verdict != "ok"
    assert says(found, "states unlike any in the log")


@pytest.mark.slow
@pytest.mark.parametrize("change", ["no final states", "blanks", "labels", "huge", "late bonus"])
def test_other_shapes_of_log(change):
    frame, truth = SWING.frame(BEHAVIOR, 400), SWING.value(TARGET)
    rng = np.random.default_rng(0)
    if change == "no final states":
        frame = frame.drop(columns=["next_obs_0", "next_obs_1"])
    elif change == "huge":
        frame["reward"], truth = frame["reward"] * 1e9, truth * 1e9
    elif change == "late bonus":
        frame["reward"] += 5 * (frame["step"] == 11)
        truth += 5 * GAMMA**11
    else:  # one more variable, which the policy does not read
        extra = rng.integers(3, size=len(frame)).astype(float)
        if change == "blanks":
            extra = np.where(extra == 0, np.nan, rng.normal(size=len(frame)))
        else:
            frame["reward"], truth = frame["reward"] + extra, truth + (1 - GAMMA**12) / (1 - GAMMA)
        frame = frame.drop(columns=["next_obs_0", "next_obs_1"])
        frame = frame.rename(columns={"obs_1": "obs_2"}).assign(obs_1=extra)
    result = ope.evaluate(ope.Episodes.from_frame(frame), TARGET, gamma=GAMMA)
    assert result.learner == "networks"
    for name in ("Model", "DM"):
        assert errors(result[name], truth) < 4
        assert result[name].stderr < 0.1 * truth


@pytest.mark.slow
def test_joint_actions_are_never_listed_and_each_factor_gets_its_part():
    n_factors, n_episodes, horizon = 12, 400, 6
    names = [f"f{d}" for d in range(n_factors)]

    def run(probs, n, rng):
        state = rng.normal(size=(n, n_factors))
        for _ in range(horizon):
            actions = rng.choice(10, size=state.shape, p=probs)
            yield state, actions, np.cos(2 * state) + actions / 10
            state = np.sin(2 * state) + (actions - 4.5) / 10

    frames = []
    for states, actions, rewards in run(np.full(10, 0.1), n_episodes, np.random.default_rng(0)):
        columns = {"episode": np.arange(n_episodes)}
        for role, values in {"abstraction": states, "action": actions, "reward": rewards}.items():
            columns |= {f"{role}_{name}": x for name, x in zip(names, values.T, strict=True)}
        frames.append(pd.DataFrame(columns))
    space = gym.spaces.MultiDiscrete([10] * n_factors)
    log = replace(ope.Episodes.from_frame(pd.concat(frames), action_space=space), structure={})
    probs = np.arange(1, 11) / 55
    part = sum(rewards.mean() for *_, rewards in run(probs, 50_000, np.random.default_rng(1)))

    result = ope.evaluate(log, ope.FactoredPolicy([probs] * n_factors), estimators=["Model", "DM"])
    assert result.learner == "networks"
    for estimate in result.estimates.values():
        assert list(estimate.by_factor) == names
        assert errors(estimate, n_factors * part) < 4
        assert estimate.stderr < 0.05 * n_factors * part


@pytest.mark.slow
def test_a_log_on_disk_needs_no_probabilities_either(tmp_path):
    SWING.log(BEHAVIOR, without=["behavior_prob"]).save(tmp_path / "log.parquet")
    result = ope.evaluate(tmp_path / "log.parquet", TARGET, gamma=GAMMA, n_jobs=1)
    assert errors(result["Model"], SWING.value(TARGET)) < 4


@pytest.mark.slow
def test_a_target_with_memory_gets_both_a_model_and_a_value_function():
    class Remembering(Coin):
        has_memory = True

    result = ope.evaluate(SWING.log(BEHAVIOR), Remembering(2), gamma=GAMMA)
    assert result["Model"].verdict == "ok"
    for name in ("Model", "DM"):
        assert errors(result[name], SWING.value(TARGET)) < 4
