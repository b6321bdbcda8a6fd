"""Gymnasium's own environments, from collecting to the estimate."""

from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import ope
from tests.ope.logs.toys import arrange


def lean(obs):
    right = np.where(obs[..., 2] + obs[..., 3] > 0, 0.6, 0.4)
    return np.stack([1 - right, right], axis=-1)


def stand_on_17(obs):
    hit = np.where(np.asarray(obs[0]) < 17, 0.9, 0.1)
    return np.stack([1 - hit, hit], axis=-1)


def brake(obs):
    return stats.norm(-0.6 * np.tanh(obs[..., 2]), 1.5)


def answering(choose):
    return SimpleNamespace(distribution=lambda batch: [choose(batch.obs)])


def rollout_returns(env, choose, n_episodes, gamma):
    """Gymnasium's plain loop, which shares no code with `collect`."""
    rng, returns = np.random.default_rng(1), np.zeros(n_episodes)
    env.reset(seed=2)
    for n in range(n_episodes):
        (obs, _), discount, done = env.reset(), 1.0, False
        while not done:
            choice = choose(obs)
            if hasattr(choice, "rvs"):
                action = np.float32([np.clip(choice.rvs(random_state=rng), -2, 2)])
            else:
                action = int(rng.random() < choice[1])
            obs, reward, terminated, truncated, _ = env.step(action)
            returns[n] += discount * reward
            discount, done = discount * gamma, terminated or truncated
    return returns


@pytest.mark.parametrize(
    ("env_id", "limit", "target", "behavior", "n_episodes"),
    [
        ("CartPole-v1", 30, lean, lambda obs: [0.5, 0.5], 1500),
        ("Blackjack-v1", None, stand_on_17, lambda obs: [0.5, 0.5], 3000),
        ("Pendulum-v1", 4, brake, lambda obs: stats.norm(0, 1.8), 1000),
    ],
)
def test_gymnasium_s_own_environments_are_evaluated(env_id, limit, target, behavior, n_episodes):
    make = partial(gym.make, env_id, max_episode_steps=limit)
    log = ope.collect(arrange("sync-NEXT_STEP", make, 50), answering(behavior), n_episodes, seed=0)
    returns = rollout_returns(make(), target, n_episodes, 0.98)
    names = ["IS", "WIS", "PDIS", "PDWIS"]
    result = ope.evaluate(log, answering(target), gamma=0.98, estimators=names)
    for estimate in result.estimates.values():
        error = np.hypot(estimate.stderr, stats.sem(returns))
        assert estimate.value == pytest.approx(returns.mean(), abs=4 * error)
    assert result.recommended.verdict == "ok"
