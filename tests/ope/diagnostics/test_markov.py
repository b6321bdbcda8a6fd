"""A failed Markov test counts by how far it can move the value."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import ope
from ope.api.options import Options, make_problem
from ope.diagnostics import thresholds
from ope.diagnostics.markov import markov_concerns
from ope.estimators.table_model import TableModel
from ope.logs.arrays import LogProbs
from tests import pomdps
from tests.logs import errors, says

FITS = ["Model", "DM", "MIS"]


def covers(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


def cards(n_episodes):
    """Guess whether the next card is higher, through a deck that is not shown.

    Also returns a target and its value, since any two neighbors are a uniform pair of cards.
    """
    rng, n_ranks, n_suits = np.random.default_rng(0), 10, 4
    n_cards = n_ranks * n_suits
    decks = rng.permuted(np.tile(np.arange(n_cards) // n_suits, (n_episodes, 1)), axis=1)
    shown, rises = decks[:, :-1].ravel(), np.sign(np.diff(decks)).ravel()
    is_low = np.arange(n_ranks) < n_ranks // 2
    behavior = np.where(np.eye(2)[is_low * 1], 0.75, 0.25)
    target = np.where(np.eye(2)[is_low * 1], 0.95, 0.05)
    actions = (rng.random(len(shown)) < behavior[shown, 1]).astype(int)
    log = ope.Episodes(
        factors=("a",),
        kinds=("discrete",),
        lengths=np.full(n_episodes, n_cards - 1),
        actions=actions[:, None],
        rewards=rises * (2.0 * actions - 1),
        behavior=LogProbs(np.log(behavior[shown, actions])[:, None]),
        obs=shown,
        action_space=gym.spaces.Discrete(2),
    )
    more_above = n_suits * (n_ranks - 1 - 2 * np.arange(n_ranks))
    return log, pomdps.ByObservation(target), np.mean((target[:, 1] - target[:, 0]) * more_above)


@pytest.mark.parametrize("has_probabilities", [True, False])
def test_a_hidden_deck_only_widens_the_interval(has_probabilities):
    log, target, truth = cards(1500)
    log = log if has_probabilities else replace(log, behavior=None)
    result = ope.evaluate(log, target, estimators=["Model", "DM"])
    assert any("Something besides the fitted state" in note for note in result.notes)
    for estimate in result.estimates.values():
        assert estimate.verdict == "ok"
        assert covers(estimate, truth)
        assert 5 * estimate.stderr < np.ptp(estimate.interval) < truth - result.logged_value


def test_a_hidden_state_that_moves_the_value_is_caught_and_covered():
    problem = pomdps.wear(0.6)
    target = pomdps.leaning(problem)
    result, truth = ope.evaluate(problem.log(1500), target), problem.value_of(target)
    for name in FITS:
        estimate = result[name]
        assert errors(estimate, truth) > 4
        assert estimate.verdict == "unreliable"
        assert says(estimate, "not Markov")
        assert covers(estimate, truth)


def test_the_measured_bias_is_near_the_true_one():
    hidden = pomdps.delayed(1)
    target = pomdps.leaning(hidden)
    problem = make_problem(hidden.log(1000), target, Options())
    point = TableModel().estimate(problem)  # by itself, it adds no window
    [concern] = markov_concerns(problem.episodes, problem, point.evidence[-1])
    true_bias = hidden.value_of(target) - point.value
    assert concern.bias / thresholds.STAKE_MARGIN == pytest.approx(true_bias, rel=0.25)


def test_the_same_hidden_state_is_harmless_to_a_target_near_the_behavior():
    problem = pomdps.wear(0.6)
    target = pomdps.leaning(problem, 0.51)
    result = ope.evaluate(problem.log(1500), target, estimators=FITS)
    for name in FITS:
        assert result[name].verdict == "ok"
        assert covers(result[name], problem.value_of(target))


def test_a_cue_beyond_any_window_is_caught_through_the_target_that_recalls_it():
    rng, delay, shape = np.random.default_rng(0), 12, (400, 24)
    cues, actions = rng.integers(2, size=(2, *shape))
    wanted = np.pad(cues, ((0, 0), (delay, 0)))[:, :-delay]
    log = ope.Episodes(
        factors=("a",),
        kinds=("discrete",),
        lengths=np.full(*shape),
        actions=actions.reshape(-1, 1),
        rewards=1.0 * (actions == wanted).ravel(),
        behavior=LogProbs(np.full((actions.size, 1), np.log(0.5))),
        obs=cues.ravel(),
        action_space=gym.spaces.Discrete(2),
    )
    result = ope.evaluate(log, pomdps.Recalling(delay, 2), estimators=["Model", "DM"])
    truth = 0.9 * shape[1]
    for estimate in result.estimates.values():
        assert errors(estimate, truth) > 4
        assert estimate.verdict == "unreliable"
        assert covers(estimate, truth)


@pytest.mark.slow
def test_a_markov_state_is_seldom_called_otherwise():
    problems = [
        pomdps.markov(60, 4, stay=0.7, ends=0.1),
        pomdps.markov(30, 3, rare=True, ends=0.1),
    ]
    n_logs, alarms = 40, 0
    for problem in problems:
        for seed in range(n_logs):
            target = pomdps.leaning(problem, 0.6)
            model = ope.evaluate(problem.log(300, seed), target, estimators=["Model"])["Model"]
            alarms += says(model, "not Markov")
    assert alarms <= stats.binom.ppf(0.999, len(problems) * n_logs, 0.01)
