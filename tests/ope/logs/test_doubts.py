"""A column that was never mapped cannot refuse a log, nor leave a misread one `ok`."""

import numpy as np
import pytest
from gymnasium.spaces import Discrete

import ope
from ope.logs.streaming import source
from tests.logs import coins, says, table

read = ope.Episodes.from_frame
ROWS = np.arange(1200)


def plain():
    """400 episodes of three steps, with no `step` column."""
    rng = np.random.default_rng(0)
    frame = table(rng.normal(size=(400, 3)), action=rng.integers(2, size=len(ROWS)))
    return frame.drop(columns="step")


def evaluate(log, **options):
    return ope.evaluate(log, coins(0.6), estimators=["IS", "PDWIS"], **options)


def assert_unreliable(result, words):
    for estimate in result.estimates.values():
        assert estimate.verdict == "unreliable"
        assert says(estimate, words)


@pytest.mark.parametrize(
    ("name", "values", "dismissed"),
    [
        ("done", ROWS % 3 == 1, "terminated"),
        ("user_id", ROWS % 2, "step"),
        ("subject", ROWS % 2, "subject"),
        ("sample_weight", 1 + ROWS % 2, "sample_weight"),
        ("sample_weight", ROWS // 3 % 2, "sample_weight"),
        ("final_reward", np.where(ROWS < 30, np.nan, ROWS // 3 % 2), "final_reward"),
    ],
)
def test_only_the_verdict_changes_until_the_column_is_dismissed(name, values, dismissed):
    expected = evaluate(read(plain())).recommended
    assert expected.verdict == "ok"
    frame = plain().assign(**{name: values})
    result = evaluate(read(frame))
    assert_unreliable(result, f"'{name}'")
    assert_unreliable(result, f"{{'{dismissed}': None}}")
    best = result.recommended
    assert (best.name, best.interval) == (expected.name, expected.interval)
    assert evaluate(read(frame, columns={dismissed: None})).recommended == expected


def test_a_doubt_stays_with_the_log(tmp_path, monkeypatch):
    log = read(plain().assign(user_id=ROWS % 2))
    [doubt] = log.doubts
    assert log[10:20].doubts == read(log.to_frame()).doubts == (doubt,)
    assert log.to_frame().attrs["ope"]["format_version"] == 1
    for name in ("log.parquet", "log.csv", "log.tsv.gz"):
        log.save(tmp_path / name)
        assert ope.load(tmp_path / name).doubts == (doubt,)
    assert_unreliable(evaluate(tmp_path / "log.parquet", n_jobs=1), doubt)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    typed = read(log[:3].to_frame(), action_space=Discrete(2))
    assert ope.load(typed.to_minari("doubted-v0")).doubts == (doubt,)


def test_a_doubt_in_one_file_holds_for_the_folder(tmp_path):
    doubted = read(plain().assign(user_id=ROWS % 2))
    read(plain())[:200].save(tmp_path / "a.parquet")
    doubted[200:].save(tmp_path / "b.parquet")
    assert ope.load(tmp_path).doubts == doubted.doubts != ()


def test_no_policy_wins_on_a_doubted_log():
    frame = plain().assign(reward=lambda rows: rows["action"], user_id=ROWS % 2)
    policies = {"low": coins(0.3), "high": coins(0.7)}
    dismissed = read(frame, columns={"step": None})
    assert "unreliable" not in str(ope.compare(dismissed, policies))
    assert "unreliable" in str(ope.compare(read(frame), policies))


def test_one_subject_is_left_out_unless_it_was_mapped(tmp_path):
    frame = plain().assign(subject="math")
    result = evaluate(read(frame))
    assert result.recommended == evaluate(read(plain())).recommended
    assert "only one value" in result.notes[0]
    read(frame, columns={"subject": "subject"}).save(tmp_path / "log.parquet")
    assert_unreliable(evaluate(tmp_path / "log.parquet"), "number of subjects")


def test_doubts_from_rows_that_the_sample_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_ROWS", 300)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 300)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 1)
    path = tmp_path / "log.parquet"
    plain().assign(final_reward=np.where(ROWS == 602, np.nan, 1)).to_parquet(path)
    result = evaluate(path, n_jobs=1)
    assert_unreliable(result, "'final_reward' has nan in row 602")
    assert result["IS"].value == pytest.approx(evaluate(read(plain()))["IS"].value)
    plain().drop(columns="episode").assign(turn=ROWS % 3).to_parquet(path)
    assert_unreliable(evaluate(path, n_jobs=1), "'turn' is a sign of episodes")


def test_a_log_too_large_to_load_is_read_without_its_unmapped_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "LOAD_UP_TO", 0)
    plain().assign(sample_weight=1 + ROWS // 3 % 2).to_parquet(tmp_path / "log.parquet")
    result = evaluate(tmp_path / "log.parquet", n_jobs=1)
    assert_unreliable(result, "{'sample_weight': None}")
    assert result["IS"].value == pytest.approx(evaluate(read(plain()))["IS"].value)


@pytest.mark.parametrize("name", ["final_reward", "subject", "sample_weight"])
def test_a_column_that_occurs_twice_or_in_only_some_files_is_left_out(tmp_path, name):
    frame = plain().assign(**{name: 1 + ROWS // 3})
    frame[:600].to_parquet(tmp_path / "a.parquet")
    plain()[600:].to_parquet(tmp_path / "b.parquet")
    expected = evaluate(read(plain()))["IS"]
    for log in (ope.load(tmp_path), read(frame.assign(**{name.upper(): 2}))):
        result = evaluate(log)
        assert_unreliable(result, f"{{'{name}': None}}")
        assert result["IS"].interval == expected.interval
    with pytest.raises(ope.InputError, match=f"lacks '{name}'"):
        ope.load(tmp_path, columns={name: name})
