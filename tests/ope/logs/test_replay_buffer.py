"""Replay buffers that SB3's algorithms filled, against what the environments saw."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import ope
from tests.ope.logs.plain import noted

sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common.logger import Logger  # noqa: E402
from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402

LINE = spaces.Box(-np.inf, np.inf, (2,))
NESTED = spaces.Dict({"at": LINE, "cell": spaces.Discrete(1000)})
SKEWED = spaces.Box(np.float32([0, -3]), np.float32([10, -1]))
CHOICE = spaces.Discrete(3)


class Walk(gym.Env):
    """It ends by chance or after 7 steps, and adds each episode that ends to `seen`."""

    def __init__(self, seen, observation_space, action_space):
        self.seen = seen
        self.observation_space = observation_space
        self.action_space = action_space

    def look(self):
        at = self.np_random.normal(5, 3, 2).astype(np.float32)
        self.states.append(at)
        if self.observation_space is LINE:
            return at
        return {"at": at, "cell": len(self.states)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.states, self.actions, self.rewards = [], [], []
        return self.look(), {}

    def step(self, action):
        self.actions.append(np.ravel(action).copy())
        self.rewards.append(float(self.np_random.integers(100)))
        terminated = bool(self.np_random.random() < 0.15)
        truncated = len(self.actions) == 7
        obs = self.look()
        if terminated or truncated:
            self.seen.append((self.states, self.actions, self.rewards, terminated))
        return obs, self.rewards[-1], terminated, truncated, {}


def filled(n_steps, n_envs=1, states=LINE, actions=CHOICE, normalize=False, **options):
    seen = []
    envs = DummyVecEnv([lambda: Monitor(Walk(seen, states, actions))] * n_envs)
    algorithm = sb3.DQN if actions is CHOICE else sb3.TD3
    model = algorithm(
        "MlpPolicy" if states is LINE else "MultiInputPolicy",
        VecNormalize(envs) if normalize else envs,
        **{"buffer_size": 2000, "train_freq": 1} | options,
        learning_starts=10**6,
        policy_kwargs={"net_arch": []},
        seed=0,
    )
    model.set_logger(Logger(None, []))
    return model.learn(n_steps), seen


def assert_saw(log, seen):
    assert len(log) == len(seen) > 5
    for n, (states, actions, rewards, terminated) in enumerate(seen):
        episode = log[n]
        obs = episode.obs["at"] if isinstance(episode.obs, dict) else episode.obs
        np.testing.assert_array_equal(obs, states[:-1])
        np.testing.assert_allclose(episode.actions, actions, atol=1e-5)
        assert episode.rewards.tolist() == rewards
        if log.terminated is not None:
            assert (episode.terminated[0], episode.truncated[0]) == (terminated, not terminated)
        if isinstance(episode.final_obs, np.ndarray):
            np.testing.assert_allclose(episode.final_obs[0], states[-1], atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_envs": 3},
        {"n_envs": 2, "actions": SKEWED},
        {"n_envs": 2, "states": NESTED},
        {"n_envs": 2, "normalize": True},
    ],
)
def test_the_episodes_are_those_that_monitor_saw(options):
    model, seen = filled(120, **options)
    log = ope.Episodes.from_replay_buffer(model.replay_buffer)
    assert_saw(log, seen)
    monitored = [(info["l"], info["r"]) for info in model.ep_info_buffer]
    assert (
        list(zip(log.lengths, np.add.reduceat(log.rewards, log.starts), strict=True)) == monitored
    )
    assert (log.action_space, log.observation_space) == (
        model.action_space,
        model.observation_space,
    )
    assert log.behavior is None
    assert noted(log, "flatter")
    assert not log.doubts
    if isinstance(log.obs, dict):
        np.testing.assert_array_equal(log.obs["cell"], log.row_steps + 1)


@pytest.mark.parametrize("n_steps", [200, 202, 250, 300, 302])
@pytest.mark.parametrize("optimize", [False, True])
def test_a_buffer_that_wrapped_around_gives_the_episodes_that_it_holds_whole(n_steps, optimize):
    model, seen = filled(
        n_steps,
        n_envs=2,
        buffer_size=100,
        optimize_memory_usage=optimize,
        replay_buffer_kwargs={"handle_timeout_termination": not optimize},
    )
    # An episode that starts in the oldest slot cannot be told from one that began before.
    oldest = n_steps // 2 - 50
    held = []
    for monitor in model.env.envs:
        lengths = np.array(monitor.get_episode_lengths())
        ends = np.cumsum(lengths)
        held += ends[ends - lengths > oldest].tolist()
    log = ope.Episodes.from_replay_buffer(model.replay_buffer)
    by_first_state = {tuple(episode[0][0]): episode for episode in seen}
    assert len(log) == len(held) < len(seen)
    assert_saw(log, [by_first_state[tuple(state)] for state in log.obs[log.starts]])
    assert noted(log, f"with {100 - log.n_steps} steps")
    assert (log.final_obs is None) == (log.terminated is None) == optimize


@pytest.mark.parametrize("buffer_size", [2000, 100])
def test_an_episode_that_a_second_learn_interrupted_is_left_out(buffer_size):
    model, seen = filled(100, n_envs=2, buffer_size=buffer_size)
    assert any(env.unwrapped.actions for env in model.env.envs)
    model.learn(60)
    log = ope.Episodes.from_replay_buffer(model.replay_buffer)
    by_first_state = {tuple(episode[0][0]): episode for episode in seen}
    assert_saw(log, [by_first_state[tuple(state)] for state in log.obs[log.starts]])
    assert buffer_size == 100 or len(log) == len(seen)


def test_a_buffer_gives_the_plain_estimate():
    model, seen = filled(300, n_envs=2)
    plain = ope.Episodes.from_arrays(
        observations=np.concatenate([states[:-1] for states, *_ in seen]),
        next_observations=np.concatenate([states[1:] for states, *_ in seen]),
        actions=np.concatenate([actions for _, actions, *_ in seen]),
        rewards=np.concatenate([rewards for *_, rewards, _ in seen]),
        terminals=np.concatenate([[0] * (len(r) - 1) + [ended] for *_, r, ended in seen]),
        timeouts=np.concatenate([[0] * (len(r) - 1) + [not ended] for *_, r, ended in seen]),
        action_space=CHOICE,
    )
    log = ope.Episodes.from_replay_buffer(model.replay_buffer)
    ours, theirs = (ope.evaluate(one, model, estimators=["DM"])["DM"] for one in (log, plain))
    assert ours.value == pytest.approx(theirs.value)


def test_many_cut_episodes_among_few_whole_ones_are_doubted():
    model, _ = filled(30 * 6, n_envs=30)
    assert "too short" in ope.Episodes.from_replay_buffer(model.replay_buffer).doubts[0]


def test_what_is_no_filled_replay_buffer_is_refused():
    on_policy = sb3.A2C("MlpPolicy", Walk([], LINE, CHOICE))
    model, _ = filled(20, actions=SKEWED)
    model.replay_buffer.actions[:] = 4
    endless, _ = filled(20)
    endless.replay_buffer.dones[:] = 0
    for given, message in [
        (on_policy.rollout_buffer, "critic's value is added"),
        (model, "not a TD3. Pass model.replay_buffer"),
        (model.replay_buffer, "not scaled"),
        (filled(0)[0].replay_buffer, "is empty"),
        (endless.replay_buffer, "no whole episode"),
    ]:
        with pytest.raises(ope.InputError, match=message):
            ope.Episodes.from_replay_buffer(given)
