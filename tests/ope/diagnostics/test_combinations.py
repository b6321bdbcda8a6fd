"""Rewards that need many favored choices at once, and logs that vouch for adding choices up."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ope
from ope.diagnostics.favor import Favor
from tests.logs import coins, evaluated, says

UNSEEN = "would go unseen"


def choices(n_factors, n_steps=1, n_episodes=1000, parts=False):
    """Fair coins that earn only noise, and the (N, T, D) coins."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(n_episodes, n_steps, n_factors))
    noise = rng.normal(size=actions.shape) / np.sqrt(n_factors)
    columns = {"episode": np.repeat(np.arange(n_episodes), n_steps)}
    for d in range(n_factors):
        columns |= {f"action_f{d}": actions[..., d].ravel(), f"behavior_prob_f{d}": 0.5}
        if parts:
            columns[f"reward_f{d}"] = noise[..., d].ravel()
    return pd.DataFrame(columns | {"reward": noise.sum(axis=2).ravel()}), actions


def estimate(name, frame, n_factors, chance=0.9, **options):
    return evaluated(frame, coins(*[chance] * n_factors), estimators=[name], **options)[name]


def test_the_unseen_mass_is_the_binomial_tail():
    actions = choices(20, n_episodes=5000)[1][:, 0]
    favor = Favor.of(np.log(np.where(actions, 1.8, 0.2)).T, np.ones(5000))
    second_most = np.sort(actions.sum(axis=1))[-2]
    # The draws' standard error is under 0.008, and the 20 frequencies' under 0.005.
    assert favor.unseen == pytest.approx(stats.binom.sf(second_most, 20, 0.9), abs=0.04)


@pytest.mark.parametrize(
    ("name", "n_factors", "n_steps"),
    [("PI", 14, 1), ("Model", 14, 1), ("PI", 4, 4), ("Model", 1, 14), ("DM", 1, 14)],
)
def test_a_log_that_lacks_the_favored_combination_cannot_tell(name, n_factors, n_steps):
    frame = choices(n_factors, n_steps)[0]
    far, near = (estimate(name, frame, n_factors, chance) for chance in (0.9, 0.55))
    assert far.verdict == "caution"
    assert says(far, UNSEEN)
    assert not says(near, UNSEEN)


def test_without_probabilities_and_from_disk(tmp_path):
    frame = choices(14)[0]
    frame.to_parquet(tmp_path / "log.parquet")
    on_disk = ope.evaluate(tmp_path / "log.parquet", coins(*[0.9] * 14), estimators="PI", n_jobs=1)
    assert says(on_disk["PI"], UNSEEN)
    assert says(estimate("Model", frame.filter(regex="action|reward"), 14), UNSEEN)


def test_sub_rewards_or_a_structure_vouch_for_the_sum():
    split = choices(14, parts=True)[0]
    assert estimate("DecWIS", split, 14).verdict == "ok"
    assert estimate("PI", choices(14)[0], 14, structure={}).verdict == "ok"
    of_all = {"remainder": [f"action_f{d}" for d in range(14)]}
    assert says(estimate("GraphPDWIS", split, 14, structure=of_all), UNSEEN)


def test_only_a_state_with_memory_vouches_for_earlier_steps():
    frame, actions = choices(1, 14)
    last_action = np.roll(actions, 1, axis=1).ravel()
    context = np.random.default_rng(1).integers(3, size=len(frame))
    assert not says(estimate("DM", frame.assign(obs=last_action), 1), UNSEEN)
    assert says(estimate("DM", frame.assign(obs=context), 1), UNSEEN)


@pytest.mark.parametrize("bonus", [-2, 2])
def test_favored_combinations_that_earn_more_than_their_parts(bonus):
    frame, actions = choices(12, n_episodes=4000)
    frame["reward"] += bonus * (actions.sum(axis=(1, 2)) >= 11)
    found = estimate("PI", frame, 12, structure={})
    assert says(found, f"{'more' if bonus > 0 else 'less'} than their choices add up to")


def test_a_bonus_too_small_to_detect_widens_the_interval():
    frame, actions = choices(8, n_episodes=2000)
    frame["reward"] += 0.5 * actions.all(axis=(1, 2))
    found, vouched = (estimate("Model", frame, 8, structure=one) for one in (None, {}))
    assert found.interval[0] < 0.5 * 0.9**8 < found.interval[1]
    assert np.ptp(found.interval) > 1.5 * np.ptp(vouched.interval)


def test_mild_choices_that_lead_every_factor_to_a_favored_state():
    frame, actions = choices(4, 4)
    for d in range(4):
        frame[f"abstraction_f{d}"] = (actions.cumsum(axis=1) - actions)[..., d].ravel()
    assert says(estimate("Model", frame, 4), UNSEEN)
    assert not says(estimate("Model", frame, 4, chance=0.6), UNSEEN)
