"""Thin tables, against values from dynamic programming."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import ope
from ope.api.options import Options, make_problem
from ope.estimators.value_functions import value_functions
from ope.logs.arrays import LogProbs
from tests.logs import says
from tests.sparse import ByTable, Sparse

MDP = Sparse()
BEHAVIOR, TARGET = MDP.probs(0.8), MDP.probs(0.2)


def covers(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


def test_pairs_that_chance_left_out_widen_the_interval_and_do_not_disqualify():
    result = ope.evaluate(MDP.log(BEHAVIOR, 600, seed=0), ByTable(TARGET))
    assert result.recommended.name == "DM"
    assert result["DM"].verdict == "ok"
    assert abs(result["DM"].value - MDP.value(TARGET)) < 3 * result["DM"].stderr
    assert any("pooled its thin cells" in note for note in result.notes)
    assert says(result["MIS"], "never shows")


def test_additive_effects_stand_in_for_the_pairs_that_were_never_logged():
    bandit = Sparse(n_states=100, horizon=1, noise=0, interaction=0)
    uniform, target = bandit.probs(1), bandit.probs(0.1)
    log = bandit.log(uniform, 1000, seed=0)
    assert len(set(zip(log.obs, log.actions[:, 0], strict=True))) < 0.7 * uniform.size
    rewards, _ = bandit._tables
    in_logged_states = (target * rewards).sum(axis=1)[log.obs].mean()
    estimate = ope.evaluate(log, ByTable(target), estimators=["DM"])["DM"]
    assert estimate.value == pytest.approx(in_logged_states, abs=0.01 * rewards.std())


def test_stating_the_factors_gives_the_same_answer_as_hiding_them():
    flat = ope.evaluate(MDP.log(BEHAVIOR, 600, seed=1), ByTable(TARGET))
    log = MDP.log(BEHAVIOR, 600, seed=1, flat=False)
    factored = ope.evaluate(log, ByTable(TARGET.reshape(-1, 3, 3)))
    assert set(flat.estimates) <= set(factored.estimates)
    assert factored.recommended.verdict == flat.recommended.verdict
    assert abs(factored.recommended.value - flat.recommended.value) < flat.recommended.stderr / 2


def test_abstractions_that_repeat_the_state_leave_the_fits_in():
    mdp = Sparse(n_states=100)
    log, target = mdp.log(mdp.probs(0.8), 600, seed=1, flat=False), mdp.probs(0.2)
    repeated = replace(log, abstractions=(log.obs,) * 2, final_abstractions=(log.final_obs,) * 2)
    estimate = ope.evaluate(repeated, ByTable(target.reshape(-1, 3, 3)))["DM"]
    assert abs(estimate.value - mdp.value(target)) < 3 * estimate.stderr


@pytest.mark.parametrize("flat", [True, False])
def test_logged_target_probabilities_are_about_as_good_as_the_policy(flat):
    log = MDP.log(BEHAVIOR, 1000, seed=0)
    given = ope.evaluate(log, ByTable(TARGET), estimators=["DM"])["DM"]
    target = LogProbs(joint=np.log(TARGET[log.obs, log.actions[:, 0]]))
    logged = replace(MDP.log(BEHAVIOR, 1000, seed=0, flat=flat), target=target)
    recovered = ope.evaluate(logged, estimators=["DM"])["DM"]
    assert np.ptp(recovered.interval) < 1.5 * np.ptp(given.interval)


def test_a_model_with_no_rows_for_the_action_in_each_state_is_unreliable():
    bandit = Sparse(n_states=1000, horizon=1, interaction=2)
    log, target = bandit.log(bandit.probs(1), 4000, seed=0), bandit.probs(0.5)
    model = ope.evaluate(replace(log, behavior=None), ByTable(target))["Model"]
    assert not covers(model, bandit.value(target))
    assert model.verdict == "unreliable"


def test_an_action_that_the_behavior_avoids_is_not_taken_for_one_that_chance_left_out():
    mdp = Sparse(n_states=40)
    target, behavior = mdp.probs(0.2), mdp.probs(0.8)
    behavior[:10][target[:10] > 0.5] = 0
    behavior[10:20, 0] *= 0.01  # so that other cells are thin
    behavior /= behavior.sum(axis=1, keepdims=True)
    log = replace(mdp.log(behavior, 1000, seed=0), behavior=None)
    estimate = ope.evaluate(log, ByTable(target))["DM"]
    assert estimate.verdict == "unreliable"
    assert says(estimate, "never shows")


def test_the_states_of_a_discrete_space_are_labels_however_seldom_they_recur():
    log = MDP.log(BEHAVIOR, 200, seed=0)
    assert log.n_steps < 6 * MDP.n_states
    result = ope.evaluate(log, ByTable(TARGET))
    assert result.learner == "tables"
    assert abs(result["DM"].value - MDP.value(TARGET)) < 3 * result["DM"].stderr


def test_a_thin_table_still_follows_a_reward_that_depends_on_the_step():
    def paying_at_the_end(log):
        return replace(log, rewards=log.rewards * (log.row_steps == MDP.horizon - 1))

    on_policy = paying_at_the_end(MDP.log(TARGET, 50_000, seed=9))
    log = paying_at_the_end(MDP.log(BEHAVIOR, 3000, seed=0))
    estimate = ope.evaluate(log, ByTable(TARGET), estimators=["DM"])["DM"]
    assert abs(estimate.value - on_policy.rewards.sum() / 50_000) < 3 * estimate.stderr


@pytest.mark.slow
@pytest.mark.parametrize("interaction", [0.2, 2.0])
def test_pooled_intervals_cover_and_are_not_too_wide(interaction):
    mdp, n_logs = Sparse(interaction=interaction), 40
    behavior, target = mdp.probs(0.8), mdp.probs(0.2)
    truth = mdp.value(target)
    logs = (mdp.log(behavior, 500, seed) for seed in range(n_logs))
    estimates = [ope.evaluate(log, ByTable(target), estimators=["DM"])["DM"] for log in logs]
    assert sum(covers(one, truth) for one in estimates) >= binom.ppf(0.002, n_logs, 0.95)
    error = np.sqrt(np.mean([(one.value - truth) ** 2 for one in estimates]))
    assert np.mean([np.ptp(one.interval) for one in estimates]) < 2 * (2 * 1.96 * error)


def test_a_held_out_rows_own_action_has_no_say_in_its_values():
    """Otherwise the doubly robust correction would be biased."""

    def held_out_values(log):
        problem = make_problem(log, ByTable(TARGET), Options())
        [component] = value_functions(problem, "standard").components
        return component.cross_fitted().v[0], component.linear.design.pooling

    log = MDP.log(BEHAVIOR, 300, seed=0)
    actions = log.actions.copy()
    actions[0] = (actions[0] + 1) % 9
    (first, pooling), (second, _) = map(held_out_values, [log, replace(log, actions=actions)])
    assert pooling is not None
    assert first == pytest.approx(second, abs=1e-3)  # the penalties are chosen on all the rows


def test_a_markov_state_is_not_called_otherwise_where_the_model_cannot_hold_it():
    mdp = Sparse(n_states=2000, sizes=(2, 2), noise=0.3)
    result = ope.evaluate(mdp.log(mdp.probs(0.6), 1000, seed=0), ByTable(mdp.probs(0.3)))
    assert says(result["Model"], "too few steps to fit")
    assert not says(result["DM"], "not Markov")
