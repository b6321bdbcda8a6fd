from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ope
from ope.learners.behavior import with_fitted_behavior
from tests.enumeration import ByState
from tests.logs import coins, errors, evaluated, logged, says, table, target_of


def test_fitted_probabilities_give_the_value_and_are_named():
    env, log = logged("Inventory", 3000, n_products=2, horizon=4)
    result = ope.evaluate(replace(log, behavior=None), target_of(env), fit_behavior=True)
    assert errors(result["DecPDWIS"], ope.true_value(env, target_of(env))) < 4
    assert result.recommended.verdict == "caution"
    assert says(result.recommended, "were fitted")
    assert any("does not record" in note for note in result.notes)


def test_a_continuous_state():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(4000, 3))
    one = expit(states @ [1, -1, 0])
    actions = rng.random(4000) < one
    frame = pd.DataFrame({"obs": list(states), "action": actions * 1, "reward": 0.0})
    fitted = with_fitted_behavior(ope.Episodes.from_frame(frame), 0).behavior
    # Four coefficients from 3,000 rows: each probability errs by at most √(4 / 3000) / 2.
    assert np.std(np.exp(fitted.total()) - np.where(actions, one, 1 - one)) < 2 * 0.018


def test_correlated_sub_actions_get_a_joint_probability():
    alike = ByState(lambda _: np.array([[0.4, 0.1], [0.1, 0.4]]))
    log = logged("Bandit", 4000, behavior=alike)[1]
    fitted = with_fitted_behavior(replace(log, behavior=None), 0).behavior
    np.testing.assert_allclose(np.exp(fitted.joint), np.exp(log.behavior.joint), atol=0.04)


def test_an_action_that_was_never_taken_is_not_papered_over():
    rng = np.random.default_rng(0)
    frame = table(rng.normal(size=(500, 1)), action=rng.integers(2, size=500))
    target = ope.FactoredPolicy([[0.3, 0.3, 0.4]])
    result = evaluated(frame.drop(columns="behavior_prob"), target, fit_behavior=True)
    assert result.recommended.verdict == "unreliable"
    assert any("no state" in note for note in result.notes)


def test_a_log_without_probabilities_names_the_column_and_the_remedy():
    with pytest.raises(ValueError, match=r"behavior_prob.*fit_behavior=True"):
        evaluated(table([[1], [2]]).drop(columns="behavior_prob"), coins(0.5), estimators="IS")


def test_continuous_actions_are_refused():
    frame = table([[1]] * 4, action=[0.1, 0.2, 0.3, 0.4]).drop(columns="behavior_prob")
    with pytest.raises(ValueError, match="discrete actions only"):
        evaluated(frame, fit_behavior=True)


def thin_log(n_states=300, n_rows=6000):
    """Each state has its own uneven table over 3 x 4 actions. Also that (states, 12) table."""
    rng = np.random.default_rng(0)
    probs = rng.dirichlet(np.full(12, 0.3), n_states)
    states = rng.integers(n_states, size=n_rows)
    actions = (rng.random((n_rows, 1)) > probs.cumsum(axis=1)[states, :-1]).sum(axis=1)
    columns = {"obs": states, "action_a": actions // 4, "action_b": actions % 4, "reward": 0.0}
    return ope.Episodes.from_frame(pd.DataFrame(columns)), probs[states, actions]


def test_thin_tables_give_ratios_that_average_one():
    log, true_probs = thin_log()
    fitted = with_fitted_behavior(log, 0).behavior
    assert fitted.joint is not None  # the two are correlated only within each state
    # The target is the behavior itself, so the ratios should stay near 1.
    ratios = true_probs / np.exp(fitted.joint)
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert ratios.sum() ** 2 / (ratios @ ratios) > 0.7 * len(ratios)


def test_a_state_that_the_behavior_ignores_adds_no_noise():
    rng = np.random.default_rng(0)
    columns = {"obs": rng.integers(300, size=6000), "action": rng.integers(4, size=6000)}
    fitted = with_fitted_behavior(
        ope.Episodes.from_frame(pd.DataFrame(columns).assign(reward=0)), 0
    )
    np.testing.assert_allclose(np.exp(fitted.behavior.total()), 0.25, atol=4 * 0.0056)


@pytest.mark.parametrize(("scale", "is_flagged"), [(1, False), (0.97, True)])
def test_a_small_misfit_that_compounds_is_unreliable(scale, is_flagged):
    rng = np.random.default_rng(0)
    frame = table(rng.random((300, 30)), 0.5 * scale, action=rng.integers(2, size=9000))
    log = ope.Episodes.from_frame(frame)
    log = replace(log, behavior=replace(log.behavior, fitted=True))
    found = ope.evaluate(log, coins(0.6), estimators=["IS"])["IS"]
    assert says(found, "Under the fitted probabilities") == is_flagged
    assert (found.verdict == "unreliable") == is_flagged
