"""The blockwise code against the equations on full arrays, and gradients against differences."""

import numpy as np
import pytest

import ope
from ope.estimators import blocks, equations
from ope.estimators.forms import FORMS
from ope.estimators.scopes import Component
from ope.estimators.weights import Weights
from ope.logs.sampling import Sampling
from tests.logs import coins, logged

N, T = 40, 7
DISCOUNTS = 0.8 ** np.arange(T)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_STEPS", 20)
    monkeypatch.setattr("ope.estimators.weights.BLOCK_STEPS", 3)  # so that steps go in pieces


@pytest.fixture
def episodes():
    """Of uneven lengths: (N, T) log-ratios and rewards that are 0 past the end, and the lengths."""
    rng = np.random.default_rng(0)
    lengths = np.append(rng.integers(1, T + 1, N - 1), T)
    is_logged = np.arange(T) < lengths[:, None]
    return rng.normal(size=(N, T)) * is_logged, rng.normal(1, 2, (N, T)) * is_logged, lengths


def in_blocks(form, log_ratios, r, lengths):
    """The weights that the form is applied to, and their discounts."""
    is_logged = np.arange(T) < lengths[:, None]
    component = Component("total", [log_ratios[is_logged]], {"total": r[is_logged]})
    weights = Weights.of(component, blocks.cut(lengths), Sampling(len(lengths)))
    assert len(weights.blocks) > 5
    if form.per_decision:
        return weights, DISCOUNTS
    return weights.whole_episodes(DISCOUNTS), np.ones(1)


@pytest.mark.parametrize(
    ("equation", "value"),
    [
        (equations.trajectory_is, (4 * 2 + 1 * 7) / 2),
        (equations.trajectory_wis, (4 * 2 + 1 * 7) / 5),
        (equations.per_decision_is, (2 + 15) / 2 + 0.5 * (8 + 4) / 2),
        (equations.per_decision_wis, (2 + 15) / 5 + 0.5 * (8 + 4) / 5),
        (equations.pooled_wis, (17 + 0.5 * 12) / (5 + 0.5 * 5)),
        (equations.pooled_undiscounted_wis, (17 + 0.5 * 12) / 10),
    ],
)
def test_two_episodes_by_hand(equation, value):
    w, r = np.array([[2, 4], [3, 1]]), np.array([[1, 2], [5, 4]])
    assert equation(np.log(w), r, np.array([1, 0.5])) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_row_gives_the_value_of_the_full_arrays(form, episodes):
    log_ratios, r, _ = episodes
    weights, discounts = in_blocks(form, *episodes)
    row = weights.sums.row
    full = form.equation(log_ratios.cumsum(axis=1), r, DISCOUNTS)
    assert form.equation(row.log_w, row.r[0], discounts) == pytest.approx(full, rel=1e-12)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_step_without_weight_adds_nothing(form, episodes):
    log_ratios, r, lengths = episodes
    log_ratios[:, 0] = -np.inf
    weights, discounts = in_blocks(form, log_ratios, r, lengths)
    row = weights.sums.row
    assert form.equation(row.log_w, row.r[0], discounts) == 0


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_influence_is_the_derivative_in_the_episodes_share_of_the_log(form, episodes):
    log_ratios, r, _ = episodes
    weights, discounts = in_blocks(form, *episodes)
    influence = np.zeros(N)
    gradient = form.gradient(weights.sums, discounts)
    weights.add_influences([gradient], weights.sums.shift, [influence])

    def value(episode, extra):
        shares = 1 + extra * (np.arange(N) == episode)
        log_w = log_ratios.cumsum(axis=1) + np.log(shares / shares.mean())[:, None]
        return form.equation(log_w, r, DISCOUNTS)

    differences = [(value(n, 1e-5) - value(n, -1e-5)) / 2e-5 for n in range(N)]
    np.testing.assert_allclose(influence, differences, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", FORMS)
def test_evaluate_gives_what_the_equations_give(name):
    log, ones = logged("Chain", N, horizon=T)[1], np.array([0.7, 0.4])
    log_ratios = np.log(np.where(log.actions == 1, ones, 1 - ones) / 0.5)
    log_w = log_ratios.T.reshape(2, N, T).cumsum(axis=2)
    r = log.sub_rewards.T.reshape(2, N, T)
    result = ope.evaluate(log, coins(*ones), gamma=0.8, estimators=[name, "Dec" + name])

    equation = FORMS[name].equation
    joint = equation(log_w.sum(axis=0), r.sum(axis=0), DISCOUNTS)
    terms = equations.decomposed(equation, log_w, r, DISCOUNTS)
    assert result[name].value == pytest.approx(joint, rel=1e-12)
    assert list(result["Dec" + name].by_factor.values()) == pytest.approx(terms, rel=1e-12)
