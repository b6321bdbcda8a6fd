from contextlib import closing
from copy import deepcopy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import FrameStackObservation
from scipy import stats

import ope
from ope.spaces import leaves
from tests.ope.logs.toys import (
    LAYOUTS,
    Countdown,
    MaskedCountdown,
    Sampler,
    arrange,
    check_countdown,
)

BANDIT = "factored_envs:FactoredBandit-v0"
UNIFORM = ope.UniformPolicy(spaces.MultiDiscrete([2, 3]))
RESET_ELSEWHERE = ("async-SAME_STEP", "SubprocVecEnv")


def run(layout, make, n_episodes, policy=None, **options):
    with closing(arrange(layout, make)) as env:
        policy = policy or ope.UniformPolicy(make().action_space)
        return ope.collect(env, policy, n_episodes, seed=0, **options)


def check_on_policy(log):
    result = ope.evaluate(log, ope.UniformPolicy(log.action_space), estimators=["PDIS"])
    assert result["PDIS"].value == pytest.approx(log.rewards.sum() / len(log))


class Altered(gym.Wrapper):
    """Lets a function change each reward and info."""

    def __init__(self, change):
        super().__init__(Countdown())
        self.change = change

    def reset(self, **kwargs):
        obs, info = self.env.reset(**kwargs)
        return obs, self.change(0.0, info, 0)[1]

    def step(self, action):
        obs, reward, *flags, info = self.env.step(action)
        reward, info = self.change(reward, info, self.env.t)
        return obs, reward, *flags, info


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_value_is_in_its_place(layout):
    log = run(layout, Countdown, 40)
    assert len(log) == 40
    check_countdown(log)
    assert log.notes == ()
    np.testing.assert_allclose(np.exp(log.behavior.factors), [[1 / 2, 1 / 3]] * log.n_steps)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_bandit_has_no_phantom_steps(layout):
    log = run(layout, partial(gym.make, BANDIT), 300)
    assert log.n_steps == 300
    np.testing.assert_array_equal(log.sub_rewards, log.actions)
    assert log.rewards.mean() == pytest.approx(1, abs=4 * np.sqrt(0.5 / 300))


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_the_native_vector_bandit_has_no_phantom_steps(mode):
    env = gym.make_vec(BANDIT, num_envs=50, autoreset_mode=mode)
    log = ope.collect(env, ope.UniformPolicy(env.single_action_space), 2020, seed=0)
    assert log.n_steps == 2020
    np.testing.assert_array_equal(log.sub_rewards, log.actions)
    assert log.rewards.mean() == pytest.approx(1, abs=4 * np.sqrt(0.5 / 2020))


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name.startswith(("sync", "Dummy"))])
def test_short_episodes_are_not_over_represented(layout):
    # The first 300 episodes to end in 200 environments would nearly all be short.
    log = ope.collect(arrange(layout, Countdown, 200), UNIFORM, 300, seed=0)
    assert np.mean(log.lengths == 1) == pytest.approx(0.5, abs=4 * np.sqrt(0.25 / 300))


def test_fewer_episodes_than_environments():
    assert len(run("sync-NEXT_STEP", Countdown, 1)) == 1


def test_an_episode_longer_than_the_recorder_buffers():
    env = Sampler(length=2500)
    np.testing.assert_array_equal(ope.collect(env, UNIFORM, 1, seed=0).obs, env.shown[:2500])


def test_the_environment_and_the_policy_have_independent_streams():
    class Coin(Sampler):
        def show(self):
            return np.array([self.np_random.random()], np.float32)

        def step(self, action):
            return np.zeros(1, np.float32), 0.0, True, False, {}

    env = Coin(spaces.Box(0, 1, (1,)), spaces.Box(0, 1, (1,)))
    log = ope.collect(env, ope.UniformPolicy(env.action_space), 1000, seed=3)
    assert abs(np.corrcoef(log.obs[:, 0], log.actions[:, 0])[0, 1]) < 4 / np.sqrt(1000)


@pytest.mark.parametrize("layout", ["single", "sync-NEXT_STEP", "DummyVecEnv"])
def test_a_seed_fixes_the_log(layout):
    env = arrange(layout, Countdown)
    first, again, other = (ope.collect(env, UNIFORM, 30, seed=seed) for seed in (5, 5, 6))
    np.testing.assert_array_equal(first.rewards, again.rewards)
    assert not np.array_equal(first.lengths, other.lengths)


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name not in RESET_ELSEWHERE])
def test_reused_arrays_keep_their_values(layout):
    check_countdown(run(layout, partial(Countdown, reuse=True), 30))


@pytest.mark.parametrize("layout", RESET_ELSEWHERE)
def test_what_another_process_overwrote_is_left_out(layout):
    log = run(layout, partial(Countdown, reuse=True), 30)
    assert (log.final_obs, log.final_abstractions, log.sub_rewards) == (None, None, None)
    assert "reuses its arrays" in log.notes[0]
    np.testing.assert_array_equal(log.obs[:, 0], log.row_steps)
    np.testing.assert_allclose(log.rewards, (2 * log.row_steps + 2 + log.actions.sum(axis=1)) / 10)


def test_the_environments_are_left_unwrapped():
    env = arrange("sync-SAME_STEP", Countdown)
    ope.collect(env, UNIFORM, 3)
    assert {type(part) for part in env.envs} == {Countdown}


def test_a_policy_cannot_change_the_log():
    class Vandal:
        def distribution(self, batch):
            batch.obs[:] = 0
            batch.abstractions[0][:] = 0
            return UNIFORM.distribution(batch)

    check_countdown(run("single", Countdown, 20, Vandal()))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_policy_sees_each_episode_once_in_order_and_no_final_state(layout):
    next_steps = {}

    class Witness:
        has_memory = True

        def distribution(self, batch):
            assert (batch.obs[:, 0] < batch.obs[:, 1]).all()
            assert batch.masks[:, :2].all()
            for episode, step in zip(batch.episodes, batch.steps, strict=True):
                assert step == next_steps.get(episode, 0)
                next_steps[episode] = step + 1
            return UNIFORM.distribution(batch)

    log = run(layout, MaskedCountdown, 20, Witness())
    assert list(next_steps.values()).count(4) == (log.lengths == 4).sum() > 0


@pytest.mark.parametrize("layout", LAYOUTS)
def test_masks_are_logged_and_obeyed(layout):
    log = run(layout, MaskedCountdown, 30)
    banned = log.row_steps % 3
    np.testing.assert_array_equal(log.masks[:, 2:], np.arange(3) != banned[:, None])
    assert (log.actions[:, 1] != banned).all()
    np.testing.assert_allclose(np.exp(log.behavior.factors), 0.5)


@pytest.mark.parametrize("layout", ["single", "sync-NEXT_STEP", "DummyVecEnv"])
def test_an_endless_episode_is_an_error(layout):
    with pytest.raises(ope.InputError, match=r"after 50 steps.*TimeLimit"):
        run(layout, partial(Sampler, length=None), 1, max_steps=50)
    assert run(layout, partial(Sampler, length=50), 1, max_steps=50).n_steps == 50


@pytest.mark.filterwarnings("ignore:.*length of a multi-dimensional")
@pytest.mark.parametrize("layout", [*LAYOUTS[:4], "DummyVecEnv"])
@pytest.mark.parametrize(
    ("space", "prob"),
    [
        (spaces.Discrete(4), 1 / 4),
        (spaces.Discrete(3, start=-1), 1 / 3),
        (spaces.MultiDiscrete([2, 10], start=[0, 25]), 1 / 20),
        (spaces.MultiDiscrete([[2, 3], [4, 5]]), 1 / 120),
        (spaces.MultiDiscrete([10] * 12), 1e-12),
        (spaces.MultiBinary(5), 1 / 32),
        (spaces.MultiBinary((2, 2)), 1 / 16),
        (spaces.Box(1, 3, (2,), np.int32), 1 / 9),
        (spaces.Box(-1, 3, (2, 2)), 1 / 256),
        (spaces.Box(0, 2, (), np.float64), 1 / 2),
    ],
    ids=str,
)
def test_action_spaces(layout, space, prob):
    class Strict(Sampler):
        def step(self, action):
            assert self.action_space.contains(np.asarray(action))
            return super().step(action)

    log = run(layout, partial(Strict, space), 10)
    assert log.actions.shape == (30, np.prod(space.shape, dtype=int))
    assert set(log.kinds) == {"continuous" if space.dtype.kind == "f" else "discrete"}
    np.testing.assert_allclose(log.rewards, log.actions.sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(np.exp(log.behavior.total()), prob)
    check_on_policy(log)


def test_draws_beyond_the_bounds_are_logged_as_masses():
    policy = ope.FactoredPolicy([lambda z: stats.norm(0, 1), lambda z: stats.uniform(-1, 2)])
    env = arrange("sync-NEXT_STEP", Countdown, 50)
    env.single_action_space = spaces.Box(-1, 1, (2,))
    log = ope.collect(env, policy, 400, seed=0)
    actions, on_bound = log.actions[:, 0], np.abs(log.actions[:, 0]) == 1
    assert log.kinds == ("clipped", "continuous")
    assert on_bound.mean() == pytest.approx(0.3173, abs=4 * np.sqrt(0.22 / log.n_steps))
    expected = np.where(on_bound, stats.norm.sf(1), stats.norm.pdf(actions))
    np.testing.assert_allclose(np.exp(log.behavior.factors[:, 0]), expected)


def test_a_joint_policy_logs_its_joint_marginals_and_groups():
    class EpsilonGreedy:
        def distribution(self, batch):
            return np.tile(0.025 + 0.8 * (np.arange(8) == 7), (len(batch), 1))

    log = run("single", partial(Sampler, spaces.MultiBinary(3)), 200, EpsilonGreedy())
    greedy = log.actions.all(axis=1)
    assert greedy.mean() == pytest.approx(0.825, abs=4 * np.sqrt(0.825 * 0.175 / 600))
    np.testing.assert_allclose(np.exp(log.behavior.joint), np.where(greedy, 0.825, 0.025))
    np.testing.assert_allclose(np.exp(log.behavior.factors[greedy]), 0.9)
    np.testing.assert_allclose(np.exp(log.behavior.groups[0, 2][greedy]), 0.85)


OBSERVATION_SPACES = {
    "discrete": spaces.Discrete(9, start=2),
    "binary": spaces.MultiBinary((2, 3)),
    "multi": spaces.MultiDiscrete([3, 7]),
    "image": spaces.Box(0, 255, (4, 4, 3), np.uint8),
    "text": spaces.Text(6),
    "tuple": spaces.Tuple([spaces.Discrete(5), spaces.Text(3)]),
    "nested": spaces.Dict(a=spaces.Box(0, 1), b=spaces.Tuple([spaces.Dict(c=spaces.Discrete(4))])),
    "sequence": spaces.Sequence(spaces.Discrete(4)),
    "stacked": spaces.Sequence(spaces.Box(0, 1, (2,)), stack=True),
    "graph": spaces.Graph(spaces.Box(0, 1, (2,)), spaces.Discrete(3)),
    "one-of": spaces.OneOf([spaces.Discrete(3), spaces.Box(0, 1, (2,))]),
}


def row_of(tree, row):
    if isinstance(tree, dict):
        return {key: row_of(part, row) for key, part in tree.items()}
    return tuple(row_of(part, row) for part in tree) if isinstance(tree, tuple) else tree[row]


@pytest.mark.parametrize("layout", LAYOUTS[:7])
@pytest.mark.parametrize("name", OBSERVATION_SPACES)
def test_observation_spaces(layout, name):
    space = OBSERVATION_SPACES[name]
    with closing(arrange(layout, lambda: Sampler(None, deepcopy(space)), 2)) as env:
        log = ope.collect(env, UNIFORM, 4, seed=0)
        shown = env.shown if layout == "single" else env.get_attr("shown")[0]
    assert all(len(leaf) == 12 for _, leaf in leaves(log.obs))
    np.testing.assert_equal([row_of(log.obs, row) for row in range(6)], shown[:3] + shown[4:7])
    np.testing.assert_equal([row_of(log.final_obs, n) for n in range(2)], [shown[3], shown[7]])
    check_on_policy(log)


@pytest.mark.parametrize("env_id", ["CartPole-v1", "Blackjack-v1", "Pendulum-v1"])
def test_an_id(env_id):
    policy, counts = ope.UniformPolicy(gym.make(env_id).action_space), []
    log = ope.collect(env_id, policy, 20, seed=0, progress=counts.append)
    assert len(log) == counts[-1] == 20
    assert (log.terminated | log.truncated).all()
    assert env_id != "CartPole-v1" or (log.rewards == 1).all()


def test_an_id_is_not_logged_through_a_vector_form_that_preprocesses(monkeypatch):
    def stacked(num_envs):
        return arrange("sync-NEXT_STEP", lambda: FrameStackObservation(Countdown(), 2), num_envs)

    spec = EnvSpec("Countdown-v0", Countdown, vector_entry_point=stacked)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    check_countdown(ope.collect(spec.id, UNIFORM, 20, seed=0))


def test_published_views_lose_their_padding():
    env = Altered(lambda r, info, t: (r, {"state_abstractions": [[t, 0], [t / 2, 7]]}))
    env.views = [{"width": 1, "kind": "discrete"}, {"width": 2, "kind": "continuous"}]
    env.structure = {"reward_near": ("action_near",)}
    log = ope.collect(env, UNIFORM, 5, seed=0)
    assert log.abstractions[0].dtype == np.int64
    np.testing.assert_array_equal(log.abstractions[0], log.row_steps)
    np.testing.assert_array_equal(log.abstractions[1], [[t / 2, 7] for t in log.row_steps])
    assert log.structure == {"reward_near": ["action_near"]}


def test_an_unrelated_attribute_named_structure_is_ignored():
    env = Sampler()
    env.structure = np.ones((3, 3))
    assert ope.collect(env, UNIFORM, 1).structure is None


@pytest.mark.parametrize("layout", LAYOUTS[:4])
def test_infos_may_be_lists(layout):
    def as_lists(reward, info, t):
        return reward, {key: value.tolist() for key, value in info.items()}

    check_countdown(run(layout, partial(Altered, as_lists), 20))


@pytest.mark.parametrize("layout", ["sync-NEXT_STEP", "sync-SAME_STEP"])
def test_an_integer_info_that_would_round_the_others_is_refused(layout):
    def integers_at_reset(reward, info, t):
        return reward, info if t else info | {"sub_rewards": np.zeros(2, int)}

    with pytest.raises(ope.InputError, match="integers at some steps"):
        run(layout, partial(Altered, integers_at_reset), 40)


@pytest.mark.parametrize("layout", ["single", "sync-NEXT_STEP"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, i, t: (np.nan if t == 3 else r, i), "reward nan at step 2"),
        (lambda r, i, t: (r, i | {"sub_rewards": np.zeros(3)}), r"shape \(3,\).*2 factors"),
        (lambda r, i, t: (r, i | {"state_abstractions": [[1], [2, 3]]}), "pad shorter rows"),
        (lambda r, i, t: (r, {} if t == 2 else i), "every reset and step"),
    ],
)
def test_faulty_environments(layout, change, message):
    with pytest.raises(ope.InputError, match=message):
        run(layout, partial(Altered, change), 20)


def test_a_reward_with_several_entries_is_refused():
    with pytest.raises(ope.InputError, match="one number per step"):
        ope.collect(Altered(lambda r, info, t: (info["sub_rewards"], info)), UNIFORM, 2)


@pytest.mark.parametrize(
    ("masks", "message"),
    [([True] * 6, "6 entries.*calls for 5"), ([[True] * 2, [True] * 3], "one flat array")],
)
def test_faulty_masks(masks, message):
    env = Countdown()
    env.action_masks = lambda: masks
    with pytest.raises(ope.InputError, match=message):
        ope.collect(env, UNIFORM, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_episodes": 0}, "n_episodes is 0"),
        ({"n_episodes": 1e3}, "n_episodes is 1000.0"),
        ({"seed": -1}, "seed is -1"),
        ({"env": "Nowhere-v0"}, "package:Id"),
        ({"env": 3}, "3 is not an environment"),
        ({"policy": 3}, "is not a policy"),
        ({"env": Sampler(spaces.Text(3))}, "not supported"),
        ({"env": Sampler(spaces.MultiDiscrete([3, 2]))}, r"\[2 3\].*\[3 2\]"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ope.InputError, match=message):
        ope.collect(**{"env": Countdown(), "policy": UNIFORM, "n_episodes": 1} | arguments)
