"""The rules of the small environments, against values worked out by hand."""

import gymnasium as gym
import numpy as np
import pytest

import factored_envs  # noqa: F401 (registers the ids)


@pytest.mark.parametrize(
    ("action", "sub_rewards", "reward"),
    [([0, 0], [0, 0], 0), ([1, 0], [1, 0], 1), ([0, 1], [0, 3], 3), ([1, 1], [1, 3], 4.5)],
)
def test_bandit(action, sub_rewards, reward):
    env = gym.make("FactoredBandit-v0", alpha=3, beta=0.5)
    env.reset()
    _, paid, terminated, truncated, info = env.step(action)
    assert (paid, terminated, truncated) == (reward, True, False)
    assert info["sub_rewards"].tolist() == sub_rewards


def test_chain():
    env = gym.make("FactoredChain-v0", horizon=4)
    assert env.reset()[0].tolist() == [0, 0]
    script = [([0, 1], [0, 1]), ([1, 1], [1, -1]), ([0, 1], [0, -1]), ([0, 0], [0, 0])]
    for step, (action, sub_rewards) in enumerate(script):
        obs, reward, terminated, truncated, info = env.step(np.array(action))
        assert obs.tolist() == info["state_abstractions"].tolist() == action
        assert info["sub_rewards"].tolist() == sub_rewards
        assert (reward, terminated, truncated) == (sum(sub_rewards), False, step == 3)


def test_inventory_tables():
    env = gym.make("FactoredInventory-v0", n_products=2).unwrapped
    product, none = env.tables["factors"][1], (1 - env.demand[1]) ** 3
    # One unit on the shelf is sold unless none of the three customers wants it.
    assert product["transitions"][0, 1] == pytest.approx([1 - none, none, 0, 0])
    profit = (1 - none) * env.prices[1] - 1 - none * env.holding_costs[1]
    assert product["rewards"][0, 1] == pytest.approx(profit)
    # Units that do not fit are paid for and lost.
    assert product["rewards"][3, 2] == pytest.approx(product["rewards"][3, 0] - 2)


@pytest.mark.parametrize(("orders", "fee"), [([0, 0, 0], 0), ([0, 2, 0], 5), ([1, 2, 1], 5)])
def test_the_delivery_fee_is_paid_once(orders, fee):
    env = gym.make("FactoredInventory-v0", n_products=3, delivery_fee=5)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(orders)
    assert reward - info["sub_rewards"].sum() == pytest.approx(-fee)


def test_a_machine_that_is_down_endangers_only_the_next_one():
    env = gym.make("FactoredSysAdmin-v0", n_machines=4, coupling=0.3).unwrapped
    states, actions = np.tile([0, 1, 1, 0], (40_000, 1)), np.tile([0, 0, 0, 1], (40_000, 1))
    move = env.advance(np.random.default_rng(0), states, actions)
    assert move.states.mean(axis=0) == pytest.approx([0, 0.6, 0.9, 0.95], abs=4 * 0.5 / 200)
    assert move.sub_rewards[0].tolist() == [0, 1, 1, -0.5]
