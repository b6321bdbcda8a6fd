"""Arrays in memory, Polars frames and Arrow tables, and the manual's recipes for dictionaries."""

import ast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from sklearn.tree import DecisionTreeClassifier

import ope
from tests.ope.logs.plain import (
    ARRAYS,
    FRAME,
    S,
    assert_same,
    by_hand,
    estimate,
    flat_arrays,
    noted,
    without,
)
from tests.programs import ROOT
from tests.test_manual import program_of

from_arrays = ope.Episodes.from_arrays


def test_arrays_give_the_plain_log():
    assert_same(from_arrays(**ARRAYS), FRAME)
    assert_same(from_arrays(*ARRAYS.values()), FRAME)


@pytest.mark.parametrize(
    "recast",
    [
        lambda values: values.reshape(S, -1),
        lambda values: values.astype(">f8"),
        lambda values: values.tolist(),
        lambda values: values.astype(object),
        np.asfortranarray,
        tuple,  # as zip(*transitions) gives it
    ],
)
def test_shapes_and_types_that_mean_the_same(recast):
    assert_same(from_arrays(**{name: recast(values) for name, values in ARRAYS.items()}), FRAME)


def test_the_log_owns_its_arrays():
    arrays = flat_arrays(FRAME)
    log = from_arrays(**arrays)
    for values in arrays.values():
        values[:] = 0
    assert_same(log, FRAME)


def test_nested_observations_keep_their_form(tmp_path):
    def nested(values):
        image = np.broadcast_to(values[:, :1, None] > 0, (len(values), 3, 2))
        return {"arm_0": values[:, 0], "parts": (values[:, 1:], image)}

    states = nested(ARRAYS["observations"])
    following = dict(reversed(nested(ARRAYS["next_observations"]).items()))
    log = from_arrays(**ARRAYS | {"observations": states, "next_observations": following})
    log.save(tmp_path / "log.parquet")
    for read in (log, ope.load(tmp_path / "log.parquet")):
        np.testing.assert_equal(read.obs, states)
        np.testing.assert_equal(read.final_obs, nested(ARRAYS["next_observations"][log.last_rows]))


@pytest.mark.parametrize("container", [list, tuple, pd.Series])
def test_a_dict_for_each_step(container):
    states = ARRAYS["observations"]
    rows = container([{"x": x, "arm": {"y": [y]}} for x, y in states])
    log = from_arrays(**without(ARRAYS, "next_observations") | {"observations": rows})
    np.testing.assert_equal(log.obs, {"x": states[:, 0], "arm": {"y": states[:, 1:]}})


@pytest.mark.parametrize("recast", [lambda frame: frame, lambda frame: frame.to_numpy().tolist()])
def test_numbers_beside_labels_stay_numbers(recast):
    frame = pd.DataFrame({"age": [30.5, 41.0, 52.5], "sex": ["f", "m", "f"]})
    ages, sexes = from_arrays(recast(frame), [0, 1, 0], [1, 2, 3], [1, 1, 1]).obs
    assert ages.tolist() == [30.5, 41.0, 52.5]
    assert sexes.tolist() == ["f", "m", "f"]


def test_a_classifier_finds_a_frames_columns_by_name():
    states = pd.DataFrame(ARRAYS["observations"], columns=["x", "y"])
    classifier = DecisionTreeClassifier().fit(states, (states["x"] > 0).astype(int))
    log = from_arrays(
        states[["y", "x"]], ARRAYS["actions"], ARRAYS["rewards"], np.ones(S), None, None, [0.5] * S
    )
    agrees = ARRAYS["actions"] == (states["x"] > 0)
    value = ope.evaluate(log, classifier, estimators=["IS"])["IS"].value
    assert value == pytest.approx(np.mean(2 * agrees * ARRAYS["rewards"]))


def test_load_sends_what_is_no_path_to_its_reader():
    with pytest.raises(ope.InputError, match=r"is a dict\..*from_arrays"):
        ope.load(ARRAYS)
    with pytest.raises(ope.InputError, match=r"is a DataFrame\..*from_frame"):
        ope.load(FRAME)


def test_an_unfinished_last_episode_is_left_out_and_counted():
    last = FRAME["episode"][FRAME["step"] == 3].max()
    n_rows = FRAME.index[FRAME["episode"] == last][3]
    log = from_arrays(**{name: values[:n_rows] for name, values in ARRAYS.items()})
    assert_same(log, FRAME[FRAME["episode"] < last])
    assert noted(log, f"left out: 1 of {last + 1}, with 3 steps")


def test_both_flags_on_a_row_end_one_episode():
    log = from_arrays(**ARRAYS | {"timeouts": (FRAME["step"] == 5).to_numpy()})
    assert (log.terminated & log.truncated).any()
    assert estimate(log) == by_hand(FRAME)


def test_missing_timeouts_are_refused_if_next_states_show_them_and_otherwise_noted():
    row = FRAME["truncated"].argmax()
    with pytest.raises(ope.InputError, match=f"row {row} is not .* leave out 'next_observations'"):
        from_arrays(**without(ARRAYS, "timeouts"))
    log = from_arrays(**without(ARRAYS, "timeouts", "next_observations"))
    assert noted(log, "There are no timeouts")


def test_early_timeouts_are_noted():
    assert not noted(from_arrays(**ARRAYS), "timed out before")
    log = from_arrays(None, [0] * 5, [1.0] * 5, [0] * 5, [0, 1, 0, 0, 1])
    assert noted(log, "1 of 2 episodes timed out before the 3 steps")


def test_a_flag_that_stays_set_at_the_goal_is_doubted():
    steps = np.arange(200) % 50
    log = from_arrays(None, steps % 2, steps >= 40, steps >= 40, steps == 49)
    assert "stay set" in log.doubts[0]
    assert not from_arrays(None, steps % 2, steps, np.ones(200)).doubts


def test_probabilities_by_factor():
    actions = np.array([[0, 1], [1, 1], [1, 0]])
    probs = np.array([[0.2, 0.5], [0.8, 0.5], [0.8, 0.5]])
    log = from_arrays(None, actions, [1, 2, 3], [1, 1, 1], behavior_probs=probs)
    np.testing.assert_allclose(np.exp(log.behavior.factors), probs)
    assert noted(log, "their product")
    with pytest.raises(ope.InputError, match="SCOPE-RL"):
        from_arrays(None, actions, [1, 2, 3], [1, 1, 1], behavior_probs=probs[:, [0, 0]])


def with_value(name, row, value):
    values = ARRAYS[name].astype(float)
    values[row] = value
    return {name: values}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": ARRAYS["rewards"][1:]}, f"'actions' has {S} rows, and 'rewards' has {S - 1}"),
        ({"observations": np.zeros((S + 1, 2))}, "differ in length"),
        ({"rewards": np.zeros((S, 3))}, r"'rewards' has the shape \(\d+, 3\)"),
        ({"rewards": 1.0}, r"'rewards' has the shape \(\)"),
        ({"rewards": None}, "rewards is None"),
        ({"rewards": np.ma.masked_less(ARRAYS["rewards"], 0)}, "masked"),
        ({"rewards": ARRAYS["rewards"] * 1j}, "real numbers"),
        ({"actions": {"dose": ARRAYS["actions"]}}, "from_frame"),
        ({"actions": [[0], [0, 1]]}, "not one array"),
        ({"observations": [{"x": 1}] * (S - 1) + [{"y": 1}]}, f"in row {S - 1}. .* keys of the"),
        ({"actions": [{"x": 1}] * S}, "a dict for each step"),
        ({"observations": {"x": ARRAYS["observations"]}}, "Give both the same"),
        ({"next_observations": np.zeros((S, 3))}, "Give both the same"),
        (with_value("rewards", 7, np.nan), "'rewards' has nan in row 7"),
        (with_value("terminals", 4, 2), "'terminals' has 2.0 in row 4"),
        (with_value("behavior_probs", 3, 0), "'behavior_probs' has 0.0 in row 3"),
        ({"behavior_probs": np.log(ARRAYS["behavior_probs"])}, "np.exp"),
        ({"behavior_probs": np.full((S, 2), 0.5)}, "the action that was taken"),
        ({"action_space": spaces.Discrete(1)}, "'actions' has 1 in row"),
        (
            {"terminals": np.zeros(S), "timeouts": None, "next_observations": None},
            "no whole episode",
        ),
    ],
)
def test_bad_arrays_are_refused_by_name(changes, message):
    with pytest.raises(ope.InputError, match=message):
        from_arrays(**ARRAYS | changes)


def test_an_arrow_table_gives_the_plain_log():
    table = pa.Table.from_pandas(FRAME)
    assert_same(ope.Episodes.from_frame(table), FRAME)
    assert_same(ope.Episodes.from_frame(table.to_batches()[0]), FRAME)
    assert_same(ope.Episodes.from_frame(pa.concat_tables([table[:9], table[9:]])), FRAME)
    with pytest.raises(ope.InputError, match="'reward'"):
        ope.Episodes.from_frame(table.append_column("reward", table["step"]))


def test_an_arrow_table_keeps_the_stored_spaces(tmp_path):
    from_arrays(**ARRAYS, action_space=spaces.Discrete(5)).save(tmp_path / "log.parquet")
    log = ope.Episodes.from_frame(pq.read_table(tmp_path / "log.parquet"))
    assert log.action_space == spaces.Discrete(5)


def test_a_polars_frame_gives_the_plain_log():
    pl = pytest.importorskip("polars")
    frame = pl.from_arrow(pa.Table.from_pandas(FRAME))
    assert_same(ope.Episodes.from_frame(frame), FRAME)
    ids = pl.Series("episode", [f"{n:03}" for n in FRAME["episode"]])
    as_objects = pl.Series("episode", ids.to_list(), dtype=pl.Object)
    for episode in (ids, ids.cast(pl.Categorical), as_objects):
        recast = frame.with_columns(episode, pl.col("obs").list.to_array(2))
        assert_same(ope.Episodes.from_frame(recast), FRAME)

    words = pl.Series("action", np.array(["low", "high"])[FRAME["action"]])
    enum = frame.with_columns(words.cast(pl.Enum(["low", "high"])))
    assert estimate(ope.Episodes.from_frame(enum)) == by_hand(FRAME)
    for unordered in (words, words.cast(pl.Categorical)):
        with pytest.raises(ope.InputError, match="nothing says which"):
            estimate(ope.Episodes.from_frame(frame.with_columns(unordered)))

    nested = frame.drop("next_obs").with_columns(obs=pl.struct(x="reward", word=words))
    assert ope.Episodes.from_frame(nested).obs["word"].tolist() == words.to_list()
    with pytest.raises(ope.InputError, match=r"'reward' .* in row 2\."):
        ope.Episodes.from_frame(frame.with_columns(frame["reward"].clone().scatter(2, None)))
    with pytest.raises(ope.InputError, match="collect"):
        ope.Episodes.from_frame(frame.lazy())
    with pytest.raises(ope.InputError, match="not a Series"):
        ope.Episodes.from_frame(words)


def recipe(name):
    """A function that the manual defines."""
    program = ast.parse(program_of(ROOT / "docs" / "your-logs.md"))
    program.body = [node for node in program.body if getattr(node, "name", None) == name]
    namespace = {"np": np, "pd": pd, "ope": ope}
    exec(compile(program, name, "exec"), namespace)
    return namespace[name]


@pytest.mark.parametrize("pscore_shape", [(), (2,)])
def test_the_manuals_recipe_for_scope_rl(pscore_shape):
    """Every block has all its rows, even after an early `done`."""
    every = pd.MultiIndex.from_product([range(40), range(6)], names=["episode", "step"])
    blocks = FRAME.set_index(["episode", "step"]).reindex(every, method="ffill")
    at_limit = np.arange(240) % 6 == 5
    pscore = blocks["behavior_prob"].to_numpy()
    data = {
        "step_per_trajectory": 6,
        "state": np.stack(blocks["obs"]),
        "action": blocks["action"].to_numpy(int),
        "reward": blocks["reward"].to_numpy(),
        "done": (blocks["terminated"].to_numpy(bool) | at_limit).astype(float),
        "terminal": at_limit.astype(float),
        "pscore": np.broadcast_to(pscore, (*pscore_shape, 240)).T,
    }
    assert estimate(recipe("from_scope_rl")(data)) == by_hand(FRAME)


@pytest.mark.parametrize("position", [None, np.arange(S) % 3])
def test_the_manuals_recipe_for_open_bandit_pipeline(position):
    feedback = {
        "n_rounds": S,
        "context": ARRAYS["observations"],
        "action": ARRAYS["actions"],
        "reward": ARRAYS["rewards"],
        "pscore": ARRAYS["behavior_probs"],
        "position": position,
    }
    ones = np.array([0.7, 0.1, 0.4])
    action_dist = np.broadcast_to([1 - ones, ones], (S, 2, 3))
    log = recipe("from_obp")(feedback, action_dist)
    one = ones[0 if position is None else position]
    weights = np.where(ARRAYS["actions"], one, 1 - one) / ARRAYS["behavior_probs"]
    value = ope.evaluate(log, estimators=["IS"])["IS"].value
    assert value == pytest.approx(np.mean(weights * ARRAYS["rewards"]))
