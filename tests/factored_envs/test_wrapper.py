import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env as gymnasium_check
from stable_baselines3.common.env_checker import check_env as sb3_check

import ope
from factored_envs import FactoredWrapper, check_env


class Counter(gym.Env):
    """Counts its steps in an array that it reuses, and remembers the last action."""

    observation_space = spaces.Box(0, np.inf, (2,), np.float64)

    def __init__(self, action_space):
        self.action_space, self.count = action_space, np.zeros(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count[:] = 0
        return self.count, {}

    def step(self, action):
        assert action in self.action_space
        self.count += 1
        return self.count, 10, False, False, {"received": action, "sub_rewards": "its own"}


def wrapped(abstractions=list, *args, **options):
    return FactoredWrapper(Counter(spaces.MultiBinary(2)), abstractions, *args, **options)


@pytest.mark.parametrize(
    ("space", "sizes", "factored", "action", "received"),
    [
        (spaces.Discrete(25), (5, 5), [5, 5], [3, 1], 16),
        (spaces.Discrete(6, start=10), (2, 3), [2, 3], [1, 0], 13),
        (spaces.Discrete(4, start=-1), None, [4], [0], -1),
        (spaces.MultiBinary(3), None, [2, 2, 2], [1, 0, 1], [1, 0, 1]),
        (spaces.MultiBinary((2, 2)), None, [2] * 4, [1, 0, 1, 1], [[1, 0], [1, 1]]),
        (spaces.MultiDiscrete([[2, 3]]), None, [2, 3], [1, 2], [[1, 2]]),
    ],
)
def test_actions(space, sizes, factored, action, received):
    env = FactoredWrapper(Counter(space), lambda obs: [0] * len(action), action_sizes=sizes)
    assert env.action_space == spaces.MultiDiscrete(factored)
    env.reset()
    info = env.step(action)[-1]
    assert np.array_equal(info["received"], received)
    assert "sub_rewards" not in info
    with pytest.raises(ValueError, match="is not in"):
        env.step(np.array(action) + 6)


def test_sub_rewards_see_the_observation_from_before_the_step():
    env = wrapped(list, lambda obs, action, reward, next_obs, info: [obs[0], next_obs[0] + reward])
    assert env.reset()[1]["sub_rewards"].tolist() == [0, 0]
    assert [env.step([0, 1])[-1]["sub_rewards"].tolist() for _ in range(2)] == [[0, 11], [1, 12]]


def test_views_of_unlike_widths_and_kinds_reach_the_log_unpadded():
    structure = {"reward_a": ("abstraction_b", "action_a")}
    env = wrapped(lambda obs: [int(obs[0]), obs / 2], factor_names=["a", "b"], structure=structure)
    assert env.views == [{"width": 1, "kind": "discrete"}, {"width": 2, "kind": "continuous"}]
    log = ope.collect(gym.wrappers.TimeLimit(env, 2), ope.UniformPolicy(env.action_space), 1)
    assert log.factors == ("a", "b")
    assert log.structure == {"reward_a": ["abstraction_b", "action_a"]}
    assert [view.tolist() for view in log.abstractions] == [[0, 1], [[0, 0], [0.5, 0.5]]]


@pytest.mark.filterwarnings("ignore:.*(different from the unwrapped|symmetric and normalized)")
@pytest.mark.parametrize(
    ("env_id", "abstractions", "sizes"),
    [("FrozenLake-v1", lambda obs: divmod(obs, 4), (2, 2)), ("Pendulum-v1", lambda o: [o], None)],
)
def test_passes_the_checkers(env_id, abstractions, sizes):
    env = FactoredWrapper(gym.make(env_id), abstractions, action_sizes=sizes)
    check_env(env)
    gymnasium_check(env, skip_render_check=True)
    sb3_check(env, warn=False)
    assert env.spec.make().action_space == env.action_space


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"abstractions": [0, 1]}, "Give a function"),
        ({"abstractions": lambda obs: [0]}, "each of the 2 factors"),
        ({"abstractions": lambda obs: ["low", "high"]}, "finite number or vector"),
        ({"abstractions": lambda obs: {0: 1, 1: 0}}, "Return a list"),
        ({"factor_names": "ab"}, "factor_names is 'ab'"),
        ({"factor_names": ["a", "a"]}, "different"),
        ({"structure": {"rewards_0": []}}, "Did you mean 'reward_0'"),
        ({"structure": {"reward_0": ["action_2"]}}, "the parent 'action_2'"),
        ({"structure": {"reward_0": "action_0"}}, "Give a list of parents"),
        ({"action_sizes": (2, 2)}, "splits a Discrete action"),
    ],
)
def test_a_bad_option_is_named_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        wrapped(**options)


def test_a_split_must_fit_the_action():
    env = Counter(spaces.Discrete(25))
    with pytest.raises(ValueError, match="whose product is 25"):
        FactoredWrapper(env, list, action_sizes=(5, 4))
    env.action_masks = lambda: np.ones(25, bool)
    with pytest.raises(ValueError, match="cannot be split"):
        FactoredWrapper(env, list, action_sizes=(5, 5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"abstractions": lambda obs: [max(0, obs[0] - 0.5), 0]}, "always return floats"),
        ({"abstractions": lambda obs: [[0] * int(1 + obs[0]), 0]}, "Keep each view's width"),
        ({"sub_rewards": lambda *step: 1.0}, "sub_rewards gave 1.0"),
    ],
)
def test_a_function_that_goes_wrong_later_is_named(options, message):
    env = wrapped(**options)
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step([0, 0])
