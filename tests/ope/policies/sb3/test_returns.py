"""A trained model's estimate on another policy's log, against returns from its own `predict`."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib.common.maskable.utils import get_action_masks
from scipy import stats
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import ope
from ope.spaces import ActionLayout
from tests.ope.logs.toys import arrange
from tests.ope.policies.sb3.models import BOX, FOUR, PAIR, build, saved

pytestmark = pytest.mark.slow

LENGTH, LANES, N_LOGGED, N_RUN = 3, 100, 20_000, 4000


class Follow(gym.Env):
    """Pays for high sub-actions, scaled to [0, 1], that stay near a goal which they push away."""

    observation_space = spaces.Box(0, 1, (2,))

    def __init__(self, action_space):
        self.action_space, self.layout = action_space, ActionLayout.of(action_space)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.goal = 0, self.np_random.random()
        return self.show(), {}

    def step(self, action):
        levels = (np.ravel(action) - self.layout.low) / (self.layout.high - self.layout.low)
        reward = float(np.mean(levels - np.abs(levels - self.goal)))
        self.t, self.goal = self.t + 1, (self.goal + 1 - levels[0]) / 2
        return self.show(), reward, self.t == LENGTH, False, {}

    def show(self):
        return np.float32([self.goal, self.t / LENGTH])


class MaskedFollow(Follow):
    def action_masks(self):
        return np.r_[True, True, np.arange(3) != self.t]


def own_returns(model, env, options, deterministic):
    """(N_RUN,) from the library's `predict` alone, with any noise added by hand."""
    rng, returns = np.random.default_rng(0), np.zeros((N_RUN // LANES, LANES))
    env.seed(10**6)
    obs = env.reset()
    for row in returns:
        state = None
        for _ in range(LENGTH):
            masked = env.has_attr("action_masks")
            masks = {"action_masks": get_action_masks(env)} if masked else {}
            fixed = deterministic or bool(options)
            actions, state = model.predict(obs, state, deterministic=fixed, **masks)
            if "noise" in options:
                actions = np.clip(rng.normal(actions, options["noise"]), BOX.low, BOX.high)
            if "epsilon" in options:
                explores = rng.random(LANES) < options["epsilon"]
                actions = np.where(explores, rng.integers(4, size=LANES), actions)
            obs, rewards, *_ = env.step(actions)
            row += rewards
    return returns.ravel()


def normalized_stack(env):
    return VecNormalize(VecFrameStack(env, 2), norm_reward=False)


@pytest.mark.parametrize(
    ("name", "space", "options", "variant"),
    [
        ("PPO", PAIR, {}, None),
        ("PPO", PAIR, {}, "deterministic"),
        ("PPO", PAIR, {}, "wrapped"),
        ("PPO", BOX, {}, None),
        ("A2C", spaces.MultiBinary(2), {}, None),
        ("TRPO", FOUR, {}, None),
        ("MaskablePPO", PAIR, {}, None),
        ("RecurrentPPO", PAIR, {}, None),
        ("DQN", FOUR, {}, "deterministic"),
        ("QRDQN", FOUR, {"epsilon": 0.2}, None),
        ("SAC", BOX, {}, None),
        ("TQC", BOX, {}, None),
        ("CrossQ", BOX, {}, None),
        ("TD3", BOX, {"noise": [3, 0.5]}, None),
        ("DDPG", BOX, {"noise": [3, 0.5]}, None),
    ],
    ids=str,
)
def test_the_estimate_agrees_with_the_on_policy_return(name, space, options, variant, tmp_path):
    def lanes(size):
        toy = MaskedFollow if name == "MaskablePPO" else Follow
        return arrange("DummyVecEnv", lambda: toy(space), size)

    wrap = normalized_stack if variant == "wrapped" else lambda env: env
    model = build(name, wrap(lanes(2)), shake=0.2, learning_rate=0.003).learn(1000)
    trial, wrappers = wrap(lanes(LANES)), {}
    if variant == "wrapped":
        trial.obs_rms, trial.training = model.get_env().obs_rms, False
        model.get_env().save(tmp_path / "statistics.pkl")
        wrappers = {"vec_normalize": tmp_path / "statistics.pkl", "n_stack": 2}
    returns = own_returns(model, trial, options, variant == "deterministic")

    target = ope.SB3Policy(saved(model, tmp_path), **options, **wrappers)
    target = ope.deterministic(target) if variant == "deterministic" else target
    # A clipped target needs a behavior that lands on the bounds too.
    wide = SimpleNamespace(distribution=lambda batch: [stats.norm(4, 6), stats.norm(-0.25, 1)])
    clipped = space is BOX and name not in ("SAC", "TQC", "CrossQ")
    log = ope.collect(lanes(LANES), wide if clipped else ope.UniformPolicy(space), N_LOGGED, seed=0)
    result = ope.evaluate(log, target, estimators=["PDIS", "PDWIS"])
    for estimate in result.estimates.values():
        error = np.hypot(estimate.stderr, stats.sem(returns))
        assert estimate.value == pytest.approx(returns.mean(), abs=4 * error)
    # Or else the log's own mean would have passed.
    assert abs(result.logged_value - returns.mean()) > 4 * error
