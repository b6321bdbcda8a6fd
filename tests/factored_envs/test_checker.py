import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.envs import InvalidActionEnvMultiDiscrete

from factored_envs import FactoredWrapper, check_env

Z, R = "state_abstractions", "sub_rewards"


class Broken(gym.Wrapper):
    """Replaces one key of info by `change(value, its value at the call before)`, or drops it."""

    def __init__(self, env, key, change, at=("reset", "step")):
        super().__init__(env)
        self.key, self.change, self.at = key, change, at

    def reset(self, **options):
        obs, info = self.env.reset(**options)
        self.previous = info[self.key].copy()
        return obs, self.broken(info, "reset")

    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, self.broken(info, "step")

    def broken(self, info, call):
        value = info.pop(self.key)
        changed = self.change(value, self.previous) if call in self.at else value
        self.previous = value.copy()
        return info if changed is None else info | {self.key: changed}


def chain():
    return gym.make("FactoredChain-v0")


def cart():
    return FactoredWrapper(gym.make("CartPole-v1"), lambda obs: [obs[2:]])


def faults(env):
    with pytest.raises(ValueError, match="breaks the factored contract") as caught:
        check_env(env, n_steps=300)
    return str(caught.value).split("\n- ")[1:]


@pytest.mark.parametrize(
    ("key", "change", "at", "message"),
    [
        (Z, lambda z, _: None, "reset", "is missing at the reset of episode 0"),
        (R, lambda r, _: None, "step", "is missing at step 0 of episode 0"),
        (Z, lambda z, _: z.tolist(), "step", "Return a NumPy array"),
        (Z, lambda z, _: z[None], "reset", "has shape (1, 2)"),
        (Z, lambda z, _: z[:, None], "reset", "changes shape"),
        (Z, lambda z, _: z / 2, "step", "its view is discrete"),
        (Z, lambda z, before: z + 2 * before, "step", "for the same observation"),
        (R, lambda r, _: r[:1], "step", "Return shape (2,)"),
        (R, lambda r, _: r.astype(int), "reset", "type float64"),
        (R, lambda r, _: r + 1, "reset", "Return zeros"),
        (R, lambda r, _: r * np.nan, "step", "Return finite numbers"),
    ],
)
def test_a_fault_is_named_and_nothing_else(key, change, at, message):
    (fault,) = faults(Broken(chain(), key, change, [at]))
    assert message in fault


@pytest.mark.parametrize("make", [chain, cart, lambda: gym.make("FactoredInventory-v0")])
def test_lagging_abstractions(make):
    check_env(make(), n_steps=300)
    (fault,) = faults(Broken(make(), Z, lambda z, before: before))
    assert "lags a step behind" in fault


def test_a_view_of_the_past_is_fine_if_the_observation_holds_it():
    stacked = gym.wrappers.FrameStackObservation(gym.make("CartPole-v1"), 2)
    check_env(FactoredWrapper(stacked, lambda frames: [frames[0]]), n_steps=300)


@pytest.mark.parametrize("n_buffers", [1, 2])
def test_a_reused_array(n_buffers):
    buffers = list(np.zeros((n_buffers, 2)))

    def reuse(value, _):
        buffers.reverse()
        buffers[0][:] = value
        return buffers[0][:]

    (fault,) = faults(Broken(chain(), R, reuse))
    assert fault.startswith("info['sub_rewards'] at step")
    assert "reuses the array" in fault


def test_padding_must_be_zeros():
    env = FactoredWrapper(chain(), lambda obs: [obs[0], obs])
    (fault,) = faults(Broken(env, Z, lambda z, _: z + 1))
    assert "Pad with zeros" in fault


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("factor_names", ["x"], "has 2 factors"),
        ("views", [1, 1], "views is [1, 1]"),
        ("structure", {"reward_vertical": ["action_horizontl"]}, "'action_horizontal'?"),
    ],
)
def test_bad_published_data(name, value, message):
    env = chain()
    setattr(env, name, value)
    (fault,) = faults(env)
    assert message in fault


def test_a_plain_environment_gets_every_fault_at_once():
    found = faults(InvalidActionEnvMultiDiscrete([3, 4]))
    for fault, name in zip(found, ("factor_names", "views", Z), strict=True):
        assert name in fault
    with pytest.raises(ValueError, match="action_sizes"):
        check_env(gym.make("CartPole-v1"))
