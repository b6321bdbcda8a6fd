"""The gain from changing one factor, against the exact value of that mixed policy."""

from dataclasses import replace

import numpy as np
import pytest

import ope
from ope.logs.arrays import LogProbs
from tests.logs import coins, logged, target_of


class Joint:
    def __init__(self, table):
        self.table = table

    def distribution(self, batch):
        return np.broadcast_to(self.table, (len(batch), *self.table.shape))


def assert_near(found, truths):
    assert set(found["verdict"]) == {"ok"}
    assert (abs(found["gain"] - truths) < 4 * found["stderr"] + 1e-9).all()
    assert (found["high"] - found["low"] < np.abs(truths).max()).all()


def exact_gains(env, factors):
    values = []
    for d in [None, *factors]:
        parts = list(env.behavior_policy)
        if d is not None:
            parts[d] = env.target_policy[d]
        values.append(ope.true_value(env, ope.FactoredPolicy(parts), gamma=0.9))
    return np.array(values[1:]) - values[0]


@pytest.mark.parametrize(
    ("name", "size"), [("Inventory", {"n_products": 2}), ("SysAdmin", {"n_machines": 3})]
)
def test_gains_match_exact_values(name, size):
    env, log = logged(name, 2000, **size)
    found = ope.evaluate(log, target_of(env), gamma=0.9, factor_gains=[1, log.factors[0]])
    assert list(found.factor_gains["factor"]) == list(log.factors[:2])
    assert_near(found.factor_gains, exact_gains(env, [0, 1]))


def test_many_factors_get_importance_sampling_on_their_own_rewards():
    env, log = logged("Inventory", 1000, n_products=13)
    found = ope.evaluate(log, target_of(env), gamma=0.9, estimators=["DecPDWIS"], factor_gains=True)
    assert_near(found.factor_gains, exact_gains(env, range(13)))


@pytest.mark.parametrize("most_fitted", [12, 0])
def test_correlated_policies_keep_the_other_factors_together(most_fitted, monkeypatch):
    monkeypatch.setattr("ope.api.decisions.factors.MAX_FITTED_FACTORS", most_fitted)
    behavior = np.full((2, 2, 2), 0.05)
    behavior[0, 0, 0] = behavior[1, 1, 1] = 0.35
    target = np.zeros((2, 2, 2))
    target[1, 0, 1], target[0, 1, 1] = 0.8, 0.2
    _, log = logged("Chain", 6000, behavior=Joint(behavior), n_factors=3, horizon=1)
    all_three = log.actions.all(axis=1).astype(float)
    log = replace(log, rewards=all_three, sub_rewards=None, structure=None)
    # The other two are both 1 with chance 0.4, whatever the changed factor does.
    truths = 0.4 * np.array([0.8, 0.2, 1.0]) - 0.35
    assert_near(ope.evaluate(log, Joint(target), factor_gains=True).factor_gains, truths)

    marginals_alone = replace(log, behavior=LogProbs(log.behavior.factors))
    found = ope.evaluate(marginals_alone, Joint(target), factor_gains=True).factor_gains
    assert set(found["verdict"]) == {"unreliable"}
    assert "independently" in found["reasons"][0]


@pytest.mark.parametrize(
    ("asked", "message"), [("vertical", "a list"), (["vertcal"], "Did you mean 'vertical'")]
)
def test_bad_factors(asked, message):
    with pytest.raises(ope.InputError, match=message):
        ope.evaluate(logged("Chain", 10)[1], coins(0.5, 0.5), factor_gains=asked)


def test_without_probabilities_the_behavior_must_be_fitted():
    env, log = logged("Inventory", 1000, n_products=2)
    options = {"gamma": 0.9, "factor_gains": [0]}
    log = replace(log, behavior=None)
    with pytest.raises(ope.InputError, match="fit_behavior"):
        ope.evaluate(log, target_of(env), **options)
    [found] = ope.evaluate(
        log, target_of(env), fit_behavior=True, **options
    ).factor_gains.itertuples()
    assert found.verdict == "caution"
    assert abs(found.gain - exact_gains(env, [0])[0]) < 4 * found.stderr
