"""A saved log keeps what `by=` needs, and says which releases can read it."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces

import ope
from tests.ope.logs.plain import POLICY, by_hand, estimate, plain_frame

FRAME = plain_frame()
EPISODES = FRAME["episode"]
IS_ODD = EPISODES % 2 == 1


def saved(log, folder):
    log.save(folder / "log.parquet")
    return ope.load(folder / "log.parquet")


def version_in(folder):
    return json.loads(pq.read_schema(folder / "log.parquet").metadata[b"ope"])["format_version"]


def values_by(log, column):
    table = ope.evaluate(log, POLICY, gamma=0.9, estimators=["PDIS"], by=column).subgroups
    return dict(zip(table["subgroup"], table["value"], strict=True))


@pytest.mark.parametrize(
    ("site", "even", "odd"),
    [
        (np.where(IS_ODD, "007", "b"), "b", "007"),
        (IS_ODD + 2, "2", "3"),
        ([7 if is_odd else "b" for is_odd in IS_ODD], "b", "7"),
        (pd.Series("a", FRAME.index).where(IS_ODD), "(blank)", "a"),
        (pd.Series(4, FRAME.index, "Int64").where(IS_ODD), "(blank)", "4"),
        (pd.cut(IS_ODD + 1, [0, 1, 2]), "(0, 1]", "(1, 2]"),
    ],
)
def test_subgroups_of_a_saved_log(tmp_path, monkeypatch, site, even, odd):
    monkeypatch.setattr("ope.logs.formats.parquet_writer.ROW_GROUP_ROWS", 40)
    log = saved(ope.Episodes.from_frame(FRAME.assign(site=site))[::-1], tmp_path)
    assert values_by(log, "site") == {even: by_hand(FRAME[~IS_ODD]), odd: by_hand(FRAME[IS_ODD])}
    assert version_in(tmp_path) == 1


def test_a_dismissed_column_is_kept_but_stays_dismissed(tmp_path):
    names = ["sample_weight", "subject", "final_reward", "user_id", "done", "trait_x_value"]
    frame = FRAME.assign(**dict.fromkeys(names, IS_ODD + 1))
    log = ope.Episodes.from_frame(frame, columns=dict.fromkeys(names[:3]))
    again = saved(saved(log, tmp_path), tmp_path)
    assert again.sample_weights is None
    assert again.subjects is None
    np.testing.assert_array_equal(again.rewards, FRAME["reward"])
    assert (again.notes, again.doubts) == (log.notes, log.doubts)
    assert list(again.traits) == names
    assert values_by(again, "subject")["2"] == by_hand(FRAME[IS_ODD])


def test_a_log_that_was_pickled_without_the_later_fields(monkeypatch):
    state = ope.Episodes.from_frame(FRAME).__getstate__()
    for name in ("traits", "changing", "subjects", "sample_weights", "doubts"):
        del state[name]
    with monkeypatch.context() as patch:
        patch.setattr(ope.Episodes, "__getstate__", lambda log: state)
        pickled = pickle.dumps(ope.Episodes.from_frame(FRAME))
    assert estimate(pickle.loads(pickled)[:9]) == by_hand(FRAME[EPISODES < 9])


def test_a_labeled_state_keeps_its_labels(tmp_path):
    frame = FRAME.drop(columns=["obs", "next_obs"]).assign(obs_sex=np.where(IS_ODD, "f", "m"))
    log = saved(ope.Episodes.from_frame(frame, labels={"obs_sex": ["m", "f"]}), tmp_path)
    assert values_by(log, "obs_sex")["f"] == by_hand(FRAME[IS_ODD])


@pytest.mark.parametrize(
    ("space", "version"),
    [
        (spaces.MultiDiscrete([2, 3]), 1),
        (spaces.Tuple([spaces.Discrete(2), spaces.Discrete(3)]), 2),
        (spaces.Dict([("z", spaces.Discrete(2)), ("a", spaces.Discrete(3))]), 2),
    ],
)
def test_a_space_that_the_first_release_lacks_needs_version_2(tmp_path, space, version):
    log = ope.Episodes.from_arrays(None, [[0, 2], [1, 0]], [1, 2], [1, 1], action_space=space)
    again = saved(log, tmp_path)
    assert repr(again.action_space) == repr(space)
    assert again.actions.tolist() == [[0, 2], [1, 0]]
    assert version_in(tmp_path) == version
