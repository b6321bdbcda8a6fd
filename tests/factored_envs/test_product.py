import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env as gymnasium_check
from stable_baselines3.common.env_checker import check_env as sb3_check

import ope
from factored_envs import ProductEnv, check_env

DOWN, RIGHT = 1, 2


def lake(row, **options):
    return gym.make("FrozenLake-v1", desc=[row], is_slippery=False, **options)


def test_a_part_that_has_ended_says_so_and_earns_nothing():
    env = ProductEnv({"near": lake("SG"), "far": lake("SFFG")})
    assert env.observation_space == spaces.MultiDiscrete([3, 5])
    env.reset(seed=0)
    steps = [env.step([RIGHT, RIGHT]) for _ in range(3)]
    assert [info["state_abstractions"].tolist() for *_, info in steps] == [[2, 1], [2, 2], [2, 4]]
    assert [info["sub_rewards"].tolist() for *_, info in steps] == [[1, 0], [0, 0], [0, 1]]
    assert [step[1:4] for step in steps] == [(1, False, False), (0, False, False), (1, True, False)]


def test_the_episode_is_truncated_if_any_part_was():
    env = ProductEnv([lake("SG", max_episode_steps=1), lake("SFG")])
    for action, flags in (([DOWN, RIGHT], (False, True)), ([RIGHT, RIGHT], (True, False))):
        env.reset(seed=0)
        assert [env.step(action)[2:4] for _ in range(2)] == [(False, False), flags]


@pytest.mark.filterwarnings("ignore:.*infinity")
def test_unlike_parts():
    ids = {"pole": "CartPole-v1", "lake": "FrozenLake-v1", "cards": "Blackjack-v1"}
    env = ProductEnv({name: gym.make(env_id) for name, env_id in ids.items()})
    check_env(env)
    gymnasium_check(env, skip_render_check=True)
    sb3_check(env, warn=False)
    assert [tuple(view.values()) for view in env.views] == [
        (5, "continuous"),
        (1, "discrete"),
        (4, "discrete"),
    ]

    log = ope.collect(env, ope.UniformPolicy(env.action_space), 20, seed=0)
    ends = [view[-1].tolist() for view in log.final_abstractions]
    assert ends == [[0, 0, 0, 0, 1], 16, [0, 0, 0, 1]]
    # The pole earns 1 at exactly the steps that it starts while running.
    assert np.array_equal(log.sub_rewards[:, 0], 1 - log.abstractions[0][:, -1])
    assert np.array_equal(log.obs["pole"], log.abstractions[0])


def test_alike_parts_have_streams_of_their_own_which_the_seed_fixes():
    env = ProductEnv([gym.make("CartPole-v1") for _ in range(2)])
    first, again, other = (env.reset(seed=seed)[1]["state_abstractions"] for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert len(np.unique(np.r_[first, other], axis=0)) == 4


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (list, "Give a list or a dict"),
        (lambda: ["FrozenLake-v1"], "gymnasium.make"),
        (lambda: [lake("SG")] * 2, "the same environment twice"),
        (lambda: {"arm": gym.make("Pendulum-v1")}, "Part 'arm' has the action space Box"),
    ],
)
def test_bad_parts_are_named(parts, message):
    with pytest.raises(ValueError, match=message):
        ProductEnv(parts())
