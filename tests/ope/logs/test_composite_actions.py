"""`Dict` and `Tuple` action spaces, against the `MultiDiscrete` or `Box` form of one problem."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from scipy import stats

import ope
from factored_envs import TabularEnv

TWO, THREE = spaces.Discrete(2), spaces.Discrete(3)
# Not in the order of the alphabet, into which Gymnasium and Minari would sort them.
KEYED = spaces.Dict([("water", TWO), ("feed", TWO), ("light", THREE)])
NESTED = spaces.Dict([("z", spaces.MultiBinary(2)), ("a", spaces.Dict(b=THREE))])
SHIFTED = spaces.Tuple([spaces.Discrete(2, start=-1), spaces.MultiDiscrete([2, 3], start=[0, 5])])

# Each space with the names of its factors, and its action as three numbers from 0.
FORMS = {
    "dict": (KEYED, ("water", "feed", "light"), lambda a: [a["water"], a["feed"], a["light"]]),
    "tuple": (spaces.Tuple([TWO, TWO, THREE]), ("0", "1", "2"), list),
    "nested": (NESTED, ("z_0", "z_1", "a_b"), lambda a: [*a["z"], a["a"]["b"]]),
    "shifted": (SHIFTED, ("0", "1_0", "1_1"), lambda a: [a[0] + 1, a[1][0], a[1][1] - 5]),
}
WATER, FEED, LIGHT = [0.1, 0.9], [0.7, 0.3], [0.2, 0.2, 0.6]
TARGET = ope.FactoredPolicy([WATER, FEED, LIGHT])
ESTIMATORS = ["PDIS", "DecPDWIS"]


@dataclass
class Answers:
    answer: object
    action_space: object = None

    def distribution(self, batch):
        return self.answer


def plain():
    rng = np.random.default_rng(0)
    moves = [rng.dirichlet([1, 1], (2, n)) for n in (2, 2, 3)]
    rewards = [rng.normal(size=(2, n)) for n in (2, 2, 3)]
    return TabularEnv(moves, rewards, starts=[[0.5, 0.5]] * 3, horizon=3)


class Recast(gym.Env):
    """Takes the actions of `plain` in another form."""

    def __init__(self, form="dict"):
        self.inner = plain()
        self.action_space, _, self.flatten = FORMS[form]
        self.observation_space, self.tables = self.inner.observation_space, self.inner.tables

    def reset(self, *, seed=None, options=None):
        return self.inner.reset(seed=seed)

    def step(self, action):
        assert action in self.action_space
        return self.inner.step(np.array(self.flatten(action)))


def uniform_log(env, n_episodes=40):
    space = getattr(env, "single_action_space", env.action_space)
    return ope.collect(env, ope.UniformPolicy(space), n_episodes, seed=0)


def values(log, policy=TARGET, estimators=ESTIMATORS):
    result = ope.evaluate(log, policy, estimators=estimators)
    return [result[name].value for name in estimators]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_plain_forms_log_estimates_and_true_value(form, tmp_path):
    log, expected = uniform_log(Recast(form)), uniform_log(plain())
    assert log.factors == FORMS[form][1]
    np.testing.assert_array_equal(log.sub_rewards, expected.sub_rewards)
    log.save(tmp_path / "log.parquet")
    loaded = ope.load(tmp_path / "log.parquet")
    assert (loaded.factors, repr(loaded.action_space)) == (log.factors, repr(FORMS[form][0]))
    np.testing.assert_array_equal(loaded.actions, log.actions)
    assert values(loaded) == pytest.approx(values(expected))
    assert ope.true_value(Recast(form), TARGET) == pytest.approx(ope.true_value(plain(), TARGET))


@pytest.mark.parametrize("form", ["nested", "shifted"])
@pytest.mark.slow
def test_the_fitted_estimators_agree_too(form):
    fitted = ["DM", "DR", "MIS", "Model"]
    found = values(uniform_log(Recast(form), 100), estimators=fitted)
    assert found == pytest.approx(values(uniform_log(plain(), 100), estimators=fitted))


@pytest.mark.parametrize("form", ["nested", "shifted"])
@pytest.mark.parametrize("library", ["gymnasium", "stable_baselines3"])
def test_vector_environments_get_each_their_own_action(form, library):
    vector = gym.vector.SyncVectorEnv
    if library == "stable_baselines3":
        vector = pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv
    log, expected = (uniform_log(vector([make] * 3)) for make in (lambda: Recast(form), plain))
    np.testing.assert_array_equal(log.sub_rewards, expected.sub_rewards)


@pytest.mark.parametrize(
    ("form", "answer"),
    [
        ("dict", {"light": LIGHT, "feed": FEED, "water": WATER}),
        ("nested", {"a": {"b": LIGHT}, "z": [WATER, FEED]}),
    ],
)
def test_a_policy_may_answer_by_key_in_any_order(form, answer):
    env, policy = Recast(form), Answers(answer)
    assert values(uniform_log(env), policy) == pytest.approx(values(uniform_log(plain())))
    assert ope.true_value(env, policy) == pytest.approx(ope.true_value(plain(), TARGET))
    assert (ope.collect(env, ope.deterministic(policy), 2).actions == [1, 0, 2]).all()


def test_a_function_may_return_the_dict_and_a_dict_may_hold_functions():
    log = uniform_log(Recast())
    expected = values(uniform_log(plain()), ope.deterministic(TARGET))
    whole = values(log, lambda obs: {"light": 2, "feed": 0, "water": 1})
    by_key = {"light": lambda obs: 2, "feed": lambda obs: 0, "water": lambda obs: 1}
    assert whole == values(log, by_key) == pytest.approx(expected)
    assert (ope.collect(Recast(), by_key, 2).actions == [1, 0, 2]).all()
    assert ope.true_value(Recast(), by_key) == pytest.approx(
        ope.true_value(plain(), ope.deterministic(TARGET))
    )


def test_a_table_without_a_space_is_matched_to_the_answer_by_name(tmp_path):
    log = uniform_log(Recast())
    log.save(tmp_path / "log.csv")
    policy = Answers({"feed": FEED, "light": LIGHT, "water": WATER})
    assert values(ope.load(tmp_path / "log.csv"), policy) == pytest.approx(values(log))
    assert values(ope.load(tmp_path / "log.csv", action_space=KEYED)) == pytest.approx(values(log))
    with pytest.raises(ope.InputError, match=r"keys 'feed', but the log's factors are 'water'"):
        values(ope.load(tmp_path / "log.csv"), Answers({"feed": FEED}))


def test_keys_in_another_order_never_swap_factors(tmp_path):
    swapped = spaces.Dict([("feed", TWO), ("water", TWO), ("light", THREE)])
    assert swapped == KEYED  # to Gymnasium
    env, policy = Recast(), Answers([FEED, WATER, LIGHT], swapped)
    log = uniform_log(env)
    values(log, Answers([WATER, FEED, LIGHT], KEYED))  # an equal space is now remembered
    for use in (
        lambda: values(log, policy),
        lambda: ope.collect(env, policy, 1),
        lambda: ope.true_value(env, policy),
    ):
        with pytest.raises(ope.InputError, match="has the factors 'feed', 'water', 'light'"):
            use()

    log.save(tmp_path / "log.csv")
    with pytest.raises(ope.InputError, match="in the log's order"):
        ope.load(tmp_path / "log.csv", action_space=swapped)
    with pytest.raises(ope.InputError, match="in the log's order"):
        values(ope.load(tmp_path / "log.csv"), policy)
    log.save(tmp_path / "log.parquet")
    loaded = ope.load(tmp_path / "log.parquet", action_space=swapped)
    assert list(loaded.action_space) == list(KEYED)

    env.factor_names = list(swapped)
    with pytest.raises(ope.InputError, match="Gymnasium sorts the keys"):
        uniform_log(env)


def test_columns_that_are_not_named_as_the_keys_are_not_guessed():
    frame = pd.DataFrame({"episode": [0], "action_x": [0], "action_y": [1], "reward": [1.0]})
    with pytest.raises(ope.InputError, match="with the log's names"):
        ope.Episodes.from_frame(frame, action_space=spaces.Dict(a=TWO, b=TWO))


@pytest.mark.parametrize("form", ["dict", "nested", "shifted"])
def test_minari_keeps_each_action_under_its_key(form, tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log = uniform_log(Recast(form), 3)
    dataset = log.to_minari("farm/keys-v0")
    if form == "dict":
        np.testing.assert_array_equal(dataset[0].actions["feed"], log[0].actions[:, 1])
    loaded = ope.load(tmp_path / "farm/keys-v0")
    assert (loaded.factors, repr(loaded.action_space)) == (log.factors, repr(log.action_space))
    np.testing.assert_array_equal(loaded.actions, log.actions)
    np.testing.assert_array_equal(loaded.sub_rewards, log.sub_rewards)


class Steering(gym.Env):
    """One step, which pays a weighted sum of three numbers."""

    observation_space = spaces.Discrete(1)

    def __init__(self, action_space, flatten=list):
        self.action_space, self.flatten = action_space, flatten

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert action in self.action_space
        return 0, float(np.dot(self.flatten(action), [1, 10, 100])), True, False, {}


def test_boxes_by_key_are_one_box():
    space = spaces.Dict([("wheel", spaces.Box(-1, 1, (2,))), ("gas", spaces.Box(-1, 1, (1,)))])
    env = Steering(space, lambda action: [*action["wheel"], *action["gas"]])
    densities = [stats.norm(mean, 0.5) for mean in (-0.3, 0.0, 0.6)]
    by_key = Answers({"gas": densities[2], "wheel": densities[:2]})
    log = ope.collect(env, by_key, 20, seed=0)
    expected = ope.collect(Steering(spaces.Box(-1, 1, (3,))), Answers(densities), 20, seed=0)
    assert (log.factors, log.kinds) == (("wheel_0", "wheel_1", "gas"), expected.kinds)
    np.testing.assert_array_equal(log.rewards, expected.rewards)
    np.testing.assert_array_equal(log.behavior.factors, expected.behavior.factors)

    fixed = Answers({"gas": np.array([[0.25]]), "wheel": np.array([[1.0, -0.5]])})
    assert ope.collect(env, fixed, 1).rewards == [1 - 5 + 25]


def test_a_model_behind_a_wrapper_that_builds_the_dict_is_not_read_by_position():
    sb3 = pytest.importorskip("stable_baselines3")

    def crossed(action):
        return {"water": action[1], "feed": action[0], "light": action[2]}

    wrapped = gym.wrappers.TransformAction(Recast(), crossed, spaces.MultiDiscrete([2, 2, 3]))
    model = sb3.PPO("MlpPolicy", wrapped, device="cpu", seed=0)
    own = ope.collect(wrapped, model, 20, seed=0)
    assert values(own, model, ["PDIS"]) == pytest.approx([own.rewards.sum() / 20])
    with pytest.raises(ope.InputError, match="same wrappers"):
        values(uniform_log(Recast()), model)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (spaces.Dict(a=TWO, b=spaces.Box(0, 1)), "all discrete, or all Boxes"),
        (spaces.Tuple([spaces.Box(0, 1), spaces.Box(0, 1, dtype=np.float64)]), "one float type"),
        (spaces.Dict(a=TWO, b=spaces.Text(3)), r"Text\(.* is not supported"),
        (spaces.Dict(a=TWO, b=spaces.Dict()), "holds the empty Dict"),
        (spaces.Dict({"a+b": TWO}), r"the key 'a\+b'"),
        (spaces.Dict(a=spaces.MultiBinary(2), a_0=TWO), "would be named 'a_0'"),
    ],
)
def test_a_space_without_clear_factors_is_refused(space, message):
    with pytest.raises(ope.InputError, match=message):
        ope.collect(Steering(space), Answers([]), 1)


@pytest.mark.parametrize(
    ("form", "answer", "message"),
    [
        ("dict", {"water": WATER, "feed": FEED}, "but the action space has 'water', 'feed', 'l"),
        ("nested", {"z": np.array(WATER), "a": LIGHT}, "The key 'z' .* has 2 factors"),
        ("tuple", {0: WATER, 1: FEED, 2: LIGHT}, "has no keys"),
    ],
)
def test_an_answer_with_the_wrong_keys_is_refused(form, answer, message):
    with pytest.raises(ope.InputError, match=message):
        ope.collect(Recast(form), Answers(answer), 1)


@pytest.mark.parametrize("keys", [("2", "1"), ("10", "9"), (1, 0)])
def test_numbered_factors_keep_their_order_in_any_file(keys, tmp_path):
    class Pair(gym.Env):
        observation_space = TWO
        action_space = spaces.Dict([(key, TWO) for key in keys])

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, float(10 * action[keys[0]] + action[keys[1]]), True, False, {}

    log = uniform_log(Pair())
    for file in ("log.csv", "log.parquet"):
        log.save(tmp_path / file)
        loaded = ope.load(tmp_path / file)
        assert (loaded.factors, loaded.traits) == (log.factors, {})
        for answer in ([1, 0], {keys[1]: 0, keys[0]: 1}):
            assert values(loaded, lambda obs, answer=answer: answer, ["WIS"]) == pytest.approx([10])
    swapped = [f"action_{key}" for key in reversed(keys)]
    mapped = pd.read_csv(tmp_path / "log.csv").filter(regex="^(action|reward$|ope_)")
    mapped = ope.Episodes.from_frame(mapped, columns={"action": swapped})
    assert (mapped.actions == log.actions[:, ::-1]).all()
