"""Functions, arrays and classifiers give the numbers of the same policy written out in full."""

import itertools
import random
from collections import namedtuple

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import ClassifierChain
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import ope
from tests.logs import logged

ENV, LOG = logged("Chain", 200, horizon=3)
STATES = np.array(list(itertools.product([0, 1], repeat=2)))
FLIP = ope.FactoredPolicy([[[0, 1], [1, 0]]] * 2)  # each factor takes 1 in state 0, else 0
SOFT = np.array([[0.25, 0.75], [0.75, 0.25]])


def values(policy, log=LOG, estimators=("PDIS", "DecPDWIS", "Model")):
    result = ope.evaluate(log, policy, gamma=0.9, estimators=estimators)
    return pytest.approx([result[name].value for name in estimators])


def value(policy, log):
    return ope.evaluate(log, policy, estimators=["IS"])["IS"].value


def tree(states, actions):
    return DecisionTreeClassifier().fit(states, actions)


def flip_in_place(obs):
    obs[:] = 1 - obs
    return obs


FLIPS = {
    "function": lambda obs: 1 - obs,
    "function that edits its argument": flip_in_place,
    "function to a dict": lambda obs: {"vertical": obs[1] == 0, "horizontal": obs[0] == 0},
    "actions": 1 - STATES,
    "actions by each entry": (1 - STATES).reshape(2, 2, 2),
    "joint actions": np.array([3, 2, 1, 0]),
    "joint probabilities": np.eye(4)[::-1],
    "classifier": tree(STATES, 1 - STATES),
    "list": [lambda obs: 1 - obs[0], tree(STATES, 1 - STATES[:, 1])],
    "dict": {"vertical": 1 - STATES[:, 1], "horizontal": lambda obs: 1 - obs[0]},
    "list by each entry": [np.array([[1, 1], [0, 0]]), np.eye(2)[[[1, 0], [1, 0]]]],
    "by abstraction": [np.array([1, 0]), np.eye(2)[::-1]],
}


@pytest.mark.parametrize("form", FLIPS.values(), ids=FLIPS)
def test_each_form_is_evaluated_collected_and_solved_as_the_plain_one(form):
    before = LOG.obs.copy()
    assert values(FLIP).expected == values(form)
    assert (LOG.obs == before).all()
    assert ope.true_value(ENV, form, gamma=0.9) == pytest.approx(1 + 1 + 0.81 * 2)
    log = ope.collect(ENV, form, 2, seed=0)
    assert (log.actions == 1 - log.obs).all()
    assert (log.behavior.total() == 0).all()


def test_stochastic_forms():
    joint = np.einsum("ia,jb->ijab", SOFT, SOFT)
    draws = np.repeat(STATES, 4, axis=0)
    taken = np.where(np.arange(16)[:, None] % 4, 1 - draws, draws)  # a flip three times in four
    expected = values(ope.FactoredPolicy([SOFT, SOFT])).expected
    for form in (joint, joint.reshape(4, 4), [SOFT, SOFT], tree(draws, taken)):
        assert expected == values(form)
    assert values(FLIP).expected == values(ope.deterministic(tree(draws, taken)))


def test_the_other_entry_points_take_them():
    rule = FLIPS["function"]
    results = ope.compare(LOG, [rule, FLIPS["list"], FLIP], estimators=["PDIS"]).results
    assert len({result["PDIS"].value for result in results.values()}) == 1
    assert len(ope.check(LOG, rule).groups) == 2
    assert len(ope.check(LOG, lambda obs: obs[::-1]).groups) == 1
    assert ope.policy_divergence(LOG, np.full((4, 4), 0.25), rule) == pytest.approx(4)
    options = {"n_episodes": 20, "repeats": 2, "trials": 1, "estimators": ["PDIS"], "seed": 0}
    plain = ope.study(ENV, ope.FactoredPolicy([SOFT, SOFT]), FLIP, **options)
    pd.testing.assert_frame_equal(ope.study(ENV, [SOFT, SOFT], rule, **options), plain)


def test_tables_by_abstraction_are_solved_at_any_size():
    env = gym.make("FactoredChain-v0", n_factors=30, horizon=1)
    assert ope.true_value(env, [SOFT] * 30) == pytest.approx(30 * 0.75)


def test_a_function_is_asked_once_per_state_however_long_the_log():
    calls = []

    def rule(obs):
        calls.append(1)
        return 1 - obs

    counts = []
    for log in (LOG, LOG[np.arange(2000) % 200]):
        calls.clear()
        values(rule, log)
        counts.append(len(calls))
    assert counts == [4 + 128] * 2  # and a fixed number of times again, to see if it is random


def rarely_random():
    rng = np.random.default_rng(0)
    return lambda obs: obs if rng.random() < 0.001 else 1 - obs


def random_in_one_state():
    hidden = [random.Random(0)]
    return lambda obs: [hidden[0].random() < 0.5, 0] if obs.all() else [1, 1]


def repeats_the_last_observation():
    seen = [np.ones(2, int)]

    def rule(obs):
        seen.append(obs)
        return seen[-2]

    return rule


def warms_up():
    calls = itertools.count()
    return lambda obs: [next(calls) == 0] * 2


@pytest.mark.parametrize(
    "make", [rarely_random, random_in_one_state, repeats_the_last_observation, warms_up]
)
def test_a_random_or_stateful_function_is_refused(make):
    for run in (ope.evaluate, ope.check):
        with pytest.raises(ope.InputError, match=r"random or has memory.*distribution\(batch\)"):
            run(LOG, make())
    with pytest.raises(ope.InputError, match="random or has memory"):
        ope.collect(ENV, make(), 1)
    with pytest.raises(ope.InputError, match="random or has memory"):
        ope.true_value(ENV, make())


@pytest.mark.slow
def test_a_function_may_draw_numbers_that_it_does_not_act_on():
    rng = np.random.default_rng(0)
    assert ope.true_value(ENV, lambda obs: [rng.random() < 2] * 2) == 2 - 2 - 2


def bandit(actions, **options):
    """Two rounds at each of the ages 30 and 70, with rewards 1, 10, 100 and 1000."""
    frame = pd.DataFrame({"age": [30, 30, 70, 70], "sex": list("fmfm"), "bp": [1.5, 0.5] * 2})
    frame = frame.assign(action=actions, reward=[1, 10, 100, 1000], behavior_prob=0.25)
    options.setdefault("columns", {"obs": ["age", "bp"]})
    return frame, ope.Episodes.from_frame(frame, **options)


@pytest.mark.parametrize("labels", [None, {"action": ["low", "none", "high"]}])
def test_labels_are_matched_by_name(labels):
    frame, log = bandit(["low", "high", "low", "high"], labels=labels)
    assert value(lambda obs: "high" if obs[0] > 50 else "low", log) == pytest.approx(1001)
    classifier = tree(frame[["bp", "age"]], ["high", "high", "low", "low"])
    assert value(classifier, log) == pytest.approx(110)
    assert value(ope.deterministic(classifier), log) == pytest.approx(110)
    with pytest.raises(ope.InputError, match="Did you mean 'high'"):
        value(lambda obs: "High", log)


def test_numbers_stand_for_labels_only_where_that_is_certain():
    words = ["low", "high", "low", "high"]
    assert value(lambda obs: 1, bandit(words, labels={"action": ["high", "low"]})[1]) == 101
    with pytest.raises(ope.InputError, match="labels="):
        value(lambda obs: 1, bandit(words)[1])
    _, log = bandit([1, 2, 3, 1], labels={"action": [1, 2, 3]})
    assert value(lambda obs: 3 if obs[0] > 50 else 1, log) == pytest.approx(101)
    assert value(lambda obs: "2", log) == pytest.approx(10)
    with pytest.raises(ope.InputError, match="if it counts the labels from 0"):
        value(lambda obs: 2, log)


@pytest.mark.parametrize("space", [None, spaces.Discrete(5, start=-1)])
def test_actions_are_the_environments_values(space):
    frame, log = bandit([-1, 2, 0, 2], action_space=space)
    assert value(lambda obs: -1 if obs[0] < 50 else 3, log) == pytest.approx(1)
    classifier = tree(frame[["age"]], [2, -1, 2, 2])  # it never saw 0
    assert value(classifier, log) == pytest.approx(0.5 + 5 + 1000)


def test_an_arrays_rows_and_columns_count_from_the_spaces_starts():
    class Offset(gym.Env):
        observation_space = spaces.Discrete(2, start=5)
        action_space = spaces.Discrete(3, start=1)

        def reset(self, *, seed=None, options=None):
            self.state = 5
            return 5, {}

        def step(self, action):
            self.state += 1
            return 6, 0.0, self.state == 7, False, {}

    for form in (np.array([3, 1]), np.eye(3)[[2, 0]], lambda obs: {5: 3, 6: 1}[obs]):
        assert ope.collect(Offset(), form, 1).actions.tolist() == [[3], [1]]


TIMING = spaces.MultiDiscrete([2, 4], start=[0, 1])


@pytest.mark.parametrize(
    ("space", "action"),
    [
        (spaces.Dict(when=TIMING, dose=spaces.Discrete(3)), {"dose": 2, "when": [0, 4]}),
        (spaces.Dict({"when": TIMING, "dose": spaces.Discrete(3)}), {"when": [0, 4], "dose": 2}),
        (spaces.Tuple([TIMING, spaces.Dict(dose=spaces.Discrete(3))]), ([0, 4], {"dose": 2})),
    ],
)
def test_a_function_returns_the_dict_or_tuple_that_the_environment_takes(space, action):
    class Clinic(gym.Env):
        observation_space = spaces.Discrete(1)
        action_space = space

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, taken):
            is_right = (spaces.flatten(space, taken) == spaces.flatten(space, action)).all()
            return 0, float(is_right), True, False, {}

    assert ope.collect(Clinic(), lambda obs: action, 1).rewards.tolist() == [1]
    log = ope.collect(Clinic(), ope.as_policy(lambda obs: action, epsilon=0.5), 40, seed=0)
    assert value(lambda obs: action, log) == pytest.approx(log.rewards.mean() / (0.5 + 0.5 / 24))


def one_round_of_each(*factors):
    """Every joint action of these binary factors once, with its row-major number as the reward."""
    actions = list(itertools.product([0, 1], repeat=len(factors)))
    frame = pd.DataFrame(actions, columns=[f"action_{factor}" for factor in factors])
    frame = frame.assign(obs=0, reward=frame.index, behavior_prob=1 / len(frame))
    return ope.Episodes.from_frame(frame)


@pytest.mark.parametrize(
    ("factors", "action"),
    [
        (["dose", "rest"], namedtuple("Action", "rest dose")(rest=0, dose=1)),
        (["dose", "rest"], pd.Series({"rest": 0, "dose": 1})),
        (["0", "1"], namedtuple("Action", "dose rest")(dose=1, rest=0)),
        (["0", "1"], {1: 0, 0: 1}),
        (["amy_0", "amy_1", "bob"], {"bob": 0, "amy": np.array([0, 1])}),
        (["a_x_0", "a_x_1", "a_y"], {"a": {"y": 0, "x": [0, 1]}}),
    ],
)
def test_an_action_with_names_goes_by_them(factors, action):
    assert value(lambda obs: action, one_round_of_each(*factors)) == pytest.approx(2)


def test_a_function_can_count_flags():
    frame = pd.DataFrame({"obs_smokes": [True, True], "obs_drinks": [True, False], "action": 1})
    log = ope.Episodes.from_frame(frame.assign(reward=[2, 20], behavior_prob=1.0))
    assert value(lambda obs: obs["smokes"] + obs["drinks"] >= 2, log) == pytest.approx(1)
    assert value(lambda obs: obs["drinks"] is False, log) == pytest.approx(10)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "classifier",
    [
        OneVsRestClassifier(LogisticRegression()),
        make_pipeline(MLPClassifier(2, max_iter=1, random_state=0)),
    ],
)
def test_a_multilabel_classifier_has_a_factor_for_each_label(classifier):
    dose, rest = classifier.fit([[0], [1], [2]], [[1, 0], [1, 1], [0, 0]]).predict_proba([[0]])[0]
    result = ope.evaluate(one_round_of_each("dose", "rest"), classifier, estimators=["IS"])
    assert result["IS"].value == pytest.approx(2 * dose + rest)
    assert "outputs for 'dose', 'rest' in this order" in result.policy


@pytest.mark.parametrize(
    "selection", [["age"], [0], slice(0, 1), slice("age", "age"), [True] + [False] * 5]
)
def test_the_log_may_lack_the_columns_that_a_pipeline_drops(selection):
    frame, log = bandit([0, 1, 0, 1])
    selector = make_column_transformer(("passthrough", selection))
    pipeline = make_pipeline(selector, DecisionTreeClassifier()).fit(frame, [0, 0, 1, 1])
    assert value(pipeline, log) == pytest.approx(1001)
    with pytest.raises(ope.InputError, match="column 'age', which is not in the state"):
        value(pipeline, bandit([0, 1, 0, 1], columns={"obs": ["bp"]})[1])


def test_a_pipeline_that_keeps_the_remainder_needs_all_but_what_it_drops():
    frame, log = bandit([0, 1, 0, 1])
    selector = make_column_transformer(("drop", ["sex"]), remainder="passthrough")
    pipeline = make_pipeline(selector, DecisionTreeClassifier())
    pipeline.fit(frame[["sex", "bp", "age"]], [0, 0, 1, 1])
    assert value(pipeline, log) == pytest.approx(1001)


def test_a_pipeline_gets_its_columns_by_name():
    frame, _ = bandit([0, 1, 0, 1])
    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["sex"]))
    pipeline = make_pipeline(encoder, LogisticRegression()).fit(frame[["sex", "age"]], [0, 1, 1, 1])
    taken = pipeline.predict_proba(frame)[np.arange(4), frame["action"]]
    expected = pytest.approx(taken @ frame["reward"])
    columns = {"obs": ["age", "bp", "sex"]}
    assert value(pipeline, ope.Episodes.from_frame(frame, columns=columns)) == expected
    prefixed = frame.rename(columns={"age": "obs_age", "sex": "obs_sex"})
    assert value(pipeline, ope.Episodes.from_frame(prefixed)) == expected

    with pytest.raises(ope.InputError, match="column 'sex', which is not in the state"):
        value(pipeline, bandit([0, 1, 0, 1])[1])
    coded = ope.Episodes.from_frame(frame, columns=columns, labels={"sex": ["f", "m"]})
    with pytest.raises(ope.InputError, match="fitted on text in 'sex'"):
        value(pipeline, coded)


def test_a_log_on_disk_keeps_its_labels_and_names(tmp_path):
    frame, _ = bandit(["low", "high", "low", "high"])
    frame.to_parquet(tmp_path / "log.parquet")
    classifier = tree(frame[["bp", "age"]], ["high", "high", "low", "low"])
    options = {"load_options": {"columns": {"obs": ["age", "bp"]}}, "n_jobs": 1}
    result = ope.evaluate(tmp_path / "log.parquet", classifier, estimators=["IS"], **options)
    assert result["IS"].value == pytest.approx(110)


def test_continuous_actions_are_clipped():
    log = ope.collect(gym.make("Pendulum-v1", max_episode_steps=20), lambda obs: -9 * obs[2], 1)
    assert log.actions[:, 0] == pytest.approx(np.clip(-9 * log.obs[:, 2], -2, 2))
    assert log.behavior is None


def test_epsilon_replaces_the_whole_action_or_in_a_list_each_factor():
    whole = values(0.5 * np.eye(4)[::-1] + 0.5 / 4).expected
    assert whole == values(ope.as_policy(FLIPS["function"], epsilon=0.5))
    assert whole == values(ope.as_policy(ope.as_policy(FLIPS["classifier"]), epsilon=0.5))
    by_factor = values(ope.FactoredPolicy([SOFT, SOFT])).expected
    assert by_factor == values(ope.as_policy(FLIPS["dict"], epsilon=0.5))
    assert by_factor == values(ope.as_policy(FLIP, epsilon=0.5))
    assert by_factor == values([ope.as_policy(part, epsilon=0.5) for part in FLIPS["list"]])


def test_epsilon_takes_only_allowed_actions():
    frame = pd.DataFrame({"obs": 0, "action": [0, 1], "reward": [1, 10], "behavior_prob": 0.5})
    frame["mask"] = [[True, True, False]] * 2
    log = ope.Episodes.from_frame(frame, action_space=spaces.Discrete(3))
    assert value(ope.as_policy(lambda obs: 0, epsilon=0.2), log) == pytest.approx(0.9 + 1)


def test_epsilon_needs_discrete_actions_and_their_number():
    for source in (lambda obs: 1, [lambda obs: 1]):
        explorer = ope.as_policy(source, epsilon=0.1)
        with pytest.raises(ope.InputError, match="number of actions"):
            value(explorer, bandit([0, 1, 0, 1])[1])
        with pytest.raises(ope.InputError, match="epsilon is for discrete actions"):
            ope.collect("Pendulum-v1", explorer, 1)
    explorer = ope.as_policy(ope.FactoredPolicy([[1, 0, 0, 0]]), epsilon=0.4)
    assert value(explorer, bandit([0, 1, 2, 3])[1]) == pytest.approx(0.7 + 111)
    with pytest.raises(ope.InputError, match="epsilon is 2"):
        ope.as_policy(FLIP, epsilon=2)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.full((4, 4), 0.3), "sum to 1"),
        (np.full((4, 2), 0.5), "holds actions.*whole numbers"),
        (np.full(4, 0.25), "looks like probabilities"),
        (np.full((3, 4), 0.25), "has 4 states"),
        (np.array([0, 1, 1, 0]), "one number per state, but there are 2 factors"),
        (lambda obs: 1, r"1 sub-actions, not 2.*\[f, g\]"),
        (lambda obs: obs + 1, "go from 0 to 1, which leaves out 2"),
        (lambda obs: [None, 0], "are numbers, not None"),
        (lambda obs: obs[2], r"failed on the observation \[0 0\] \(IndexError"),
        ([FLIPS["function"]] * 2, "2 sub-actions, not 1.*ope.compare"),
        ([np.array([[0, 1], [1, 0]])] * 2, "probabilities by abstraction, or actions"),
        ([FLIP, FLIP], "ope.compare"),
        ([FLIPS["function"]], "list of 1.*ope.compare"),
        ({"new": FLIPS["function"], "old": FLIPS["function"]}, "'horizontal'.*ope.compare"),
        ([[0, 1], [1, 0]], "NumPy array.*FactoredPolicy"),
        (DecisionTreeClassifier(), "Fit it first"),
        (DecisionTreeClassifier, "is a class"),
        (LinearSVC(), "no predict_proba.*lambda"),
        (pd.Series([0, 1]), r"Series of actions by state, pass its \.get"),
        (lambda obs: {"horizontal": 0, "up": [0, 1]}, "keys must be 'horizontal', 'vertical'"),
        (tree(STATES, STATES[:, 0]), "predicts 1 sub-actions, not 2"),
        (tree(STATES[:, :1], STATES), "fitted on 1 columns"),
        (ClassifierChain(DecisionTreeClassifier()).fit(STATES, STATES), "classes_ call for"),
    ],
)
def test_what_could_be_misread_is_refused(source, message):
    with pytest.raises(ope.InputError, match=message):
        values(source)


def labeled_frame(low, high):
    """The rule "act where it is high" earns 0.5, and one that never sees "high" earns 0."""
    level, action, other = np.tile(list(itertools.product([0, 1], repeat=3)), (30, 1)).T
    frame = pd.DataFrame({"level": np.where(level, high, low), "other": other, "action": action})
    return frame.assign(reward=level * action, behavior_prob=0.5)


@pytest.mark.parametrize(("low", "high"), [("f", "m"), (10, 20), (0.5, 1.5), (False, True)])
@pytest.mark.parametrize(
    ("columns", "read"),
    [
        ({"obs": "level"}, lambda obs: obs),
        ({"obs_level": "level", "obs_other": "other"}, lambda obs: obs["level"]),
        ({"obs": ["other", "level"]}, lambda obs: obs[1]),
    ],
)
def test_a_function_sees_a_labeled_state_as_the_table_had_it(low, high, columns, read, tmp_path):
    frame = labeled_frame(low, high)
    log = ope.Episodes.from_frame(frame, columns=columns, labels={"level": [high, low]})
    log.save(tmp_path / "log.parquet")
    for form in (log, log[:80], tmp_path / "log.parquet", ope.Episodes.from_frame(log.to_frame())):
        assert value(lambda obs: int(read(obs) == high), form) == pytest.approx(0.5)


def test_a_function_sees_labels_in_a_models_states_too():
    frame = labeled_frame("f", "m").assign(episode=np.random.default_rng(0).permutation(240) // 2)
    frame = frame.sort_values("episode")
    log = ope.Episodes.from_frame(frame, columns={"obs": "level"}, labels={"level": ["m", "f"]})
    result = ope.evaluate(log, {"m": 1, "f": 0}.get, estimators=["Model"])
    assert result["Model"].value == pytest.approx(1, abs=0.1)


def test_a_classifier_is_not_given_the_places_of_numeric_labels():
    frame = labeled_frame(10, 20)
    classifier = tree(frame[["level"]], (frame["level"] == 20).astype(int))
    options = {"columns": {"obs": ["other", "level"]}}
    assert value(classifier, ope.Episodes.from_frame(frame, **options)) == pytest.approx(0.5)
    log = ope.Episodes.from_frame(frame, labels={"level": [10, 20]}, **options)
    with pytest.raises(ope.InputError, match="counted from 0"):
        value(classifier, log)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_states_labels_survive_minari(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    frame = labeled_frame("f", "m").head(16).rename(columns={"level": "obs_level"})
    frame = frame.assign(next_obs_level="f", terminated=True)
    options = {"labels": {"obs_level": ["m", "f"]}, "action_space": spaces.Discrete(2)}
    log = ope.load(ope.Episodes.from_frame(frame, **options).to_minari("labeled-v0"))
    assert value(lambda obs: int(obs["level"] == "m"), log) == pytest.approx(0.5)
