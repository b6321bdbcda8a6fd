"""An episode's outcome is paid once, at its last step."""

import json

import numpy as np
import pandas as pd
import pytest

import ope
from ope.cli import main
from ope.logs.streaming import source
from tests.logs import coins, errors, table

read = ope.Episodes.from_frame


def stays(n=400):
    """Stays of 2 to 5 days. Survival has the chance 0.5, or 0.9 after a first action of 1."""
    rng = np.random.default_rng(0)
    lengths = rng.integers(2, 6, n)
    frame = table([np.zeros(length) for length in lengths]).drop(columns=["reward", "target_prob"])
    frame["action"] = rng.integers(2, size=len(frame))
    survived = rng.random(n) < 0.5 + 0.4 * frame["action"][frame["step"] == 0].to_numpy()
    frame["survived"] = np.repeat(1.0 * survived, lengths)
    return frame, frame["step"].shift(-1, fill_value=0) == 0


def test_a_repeated_outcome_as_the_reward_gets_a_note(tmp_path):
    frame, is_last = stays()
    log = read(frame, columns={"reward": "survived"})
    [note] = ope.evaluate(log, coins(0.7), estimators=["IS"]).notes
    assert "final_reward=survived" in note
    log.save(tmp_path / "log.parquet")
    assert ope.load(tmp_path / "log.parquet").notes == (note,)
    for clean in (frame["survived"] * is_last, frame["action"], 1.0):
        assert read(frame.assign(reward=clean)).notes == ()


def test_an_outcome_alone_gives_the_true_value():
    log = read(stays(3000)[0], columns={"final_reward": "survived"})
    estimate = ope.evaluate(log, coins(0.7), estimators=["WIS"])["WIS"]
    assert (estimate.verdict, log.notes) == ("ok", ())
    assert errors(estimate, 0.78) < 3


@pytest.mark.parametrize("earlier", ["repeated", 0, np.nan, ""])
def test_an_outcome_is_paid_once_on_top_of_the_rewards(tmp_path, earlier):
    frame, is_last = stays(50)
    expected = (frame["action"] + frame["survived"] * is_last).tolist()
    outcome = frame.pop("survived")
    if earlier != "repeated":
        outcome = outcome.astype(object if earlier == "" else float).where(is_last, earlier)
    frame = frame.assign(reward=frame["action"], final_reward=outcome)
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "given.csv")
    for log in (read(frame), ope.load(tmp_path / "given.csv")):
        assert log.rewards.tolist() == expected
        assert "'final_reward' was added" in log.notes[0]
    assert frame["reward"].equals(frame["action"])

    assert read(log.to_frame()).rewards.tolist() == expected
    for name in ("saved.parquet", "saved.csv"):
        log.save(tmp_path / name)
        assert ope.load(tmp_path / name).rewards.tolist() == expected


def test_an_outcome_belongs_to_no_factor():
    frame = pd.DataFrame({"episode": [0, 0, 1], "action_a": 0, "action_b": 0})
    log = read(frame.assign(reward_a=1, reward_b=2, final_reward=[10, 10, 20]))
    assert log.rewards.tolist() == [3, 13, 23]
    assert log.sub_rewards.tolist() == [[1, 2]] * 3


def test_an_outcome_from_disk_and_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(source, "BLOCK_ROWS", 500)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 500)
    frame, is_last = stays()
    frame.to_parquet(tmp_path / "log.parquet")
    expected = (frame["survived"] * 0.9 ** frame["step"])[is_last].mean()
    command = ["evaluate", str(tmp_path / "log.parquet"), "--policy", "uniform", "--actions", "2"]
    command += ["--columns", "final_reward=survived", "--gamma", "0.9", "--estimator", "PDIS"]
    for more in ([], ["--n-jobs", "1"]):
        assert main([*command, "--json", *more]) == 0
        found = json.loads(capsys.readouterr().out)["estimates"]["PDIS"]["value"]
        assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("values", "why"),
    [
        ("gift card", "holds no numbers"),
        ([5, 6, 7, 8, 9, 1], "changes within most episodes"),
        ([3, 3, 7, 7, 11, 11], "repeats the sum"),
        ([3.01, 3.01, 6.98, 6.98, 11, 11], "repeats the sum"),
        ([3, 3, 7, 7, None, None], "repeats the sum"),
        ([2, 2, 4, 4, 6, 6], "repeats each episode's last reward"),
        ([1.5, 1.5, 3.5, 3.5, 5.5, 5.5], "repeats the mean"),
        ([2.8, 2.8, 6.6, 6.6, 10.4, 10.4], "repeats each episode's discounted return"),
    ],
)
def test_a_column_that_only_has_the_name_keeps_the_logs_value(values, why):
    log = read(table([[1, 2], [3, 4], [5, 6]], final_reward=values))
    assert log.rewards.tolist() == [1, 2, 3, 4, 5, 6]
    assert why in log.notes[0]


def test_all_blocks_on_disk_agree_on_whether_it_is_an_outcome(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_ROWS", 100)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 100)
    rewards = np.repeat([1.0, 2.0], 200)  # no block alone shows that the column is a copy
    table(rewards[:, None], final_reward=rewards).to_parquet(tmp_path / "log.parquet")
    result = ope.evaluate(tmp_path / "log.parquet", estimators=["IS"], n_jobs=1)
    assert result["IS"].value == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 1, 1, 0], r"has 1 in row 2. Episode 1 ends with 0"),
        ([1, 1, 1, None], r"in row 3. An episode's last row needs its outcome"),
        (["lived", 1, 0, 0], r"has 'lived' in row 0"),
    ],
)
def test_an_unclear_outcome_is_named(values, message):
    with pytest.raises(ope.InputError, match=message):
        read(table([[0, 0], [0, 0]], y=values), columns={"final_reward": "y"})


def test_an_outcome_does_not_hide_rewards_under_another_name():
    frame = table([[1, 2]], final_reward=5).rename(columns={"reward": "rewards"})
    with pytest.raises(ope.InputError, match="reward=rewards"):
        read(frame)
    assert read(frame, columns={"reward": None}).rewards.tolist() == [0, 5]
