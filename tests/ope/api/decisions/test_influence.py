"""Influences, against truly leaving episodes out."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import ope
from ope.api.estimating import point_values
from ope.api.options import Options, make_problem
from ope.estimators.leave_out_light import SAFE_ESS
from tests.logs import coins, evaluated, logged, table, target_of, walks


def true_shifts(log, policy, name, episodes, gamma=0.9):
    def value(log):
        return point_values(make_problem(log, policy, Options()), [name], [gamma])[0, 0]

    return np.array([value(log[np.arange(len(log)) != n]) for n in episodes]) - value(log)


@pytest.mark.parametrize("name", ["IS", "WIS", "PDIS", "PDWIS", "DecWIS", "DecPDWIS", "GraphPDWIS"])
def test_importance_sampling_is_exact_with_uneven_weights_and_lengths(name):
    rng = np.random.default_rng(0)
    frame = walks(14)[0].to_frame()
    frame = frame[frame["step"] <= frame["episode"] % 6]
    frame = frame.assign(sample_weight=rng.uniform(1, 5, 14)[frame["episode"]])
    log = ope.Episodes.from_frame(frame.assign(subject=frame["episode"] // 2))
    found = ope.evaluate(log, coins(0.95, 0.1), gamma=0.9, estimators=[name]).influential
    assert set(found["basis"]) == {"exact"}
    assert found["shift"].abs().is_monotonic_decreasing
    assert list(found["subject"]) == list(found["episode"] // 2)
    truth = true_shifts(log, coins(0.95, 0.1), name, found["episode"])
    assert found["shift"].to_numpy() == pytest.approx(truth, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", ["PDWIS", "DecPDWIS", "GraphPDWIS"])
def test_shifts_that_are_found_with_the_estimate_are_exact(name):
    frame = walks(60)[0].to_frame()
    frame = frame[frame["step"] <= frame["episode"] % 6]
    log = ope.Episodes.from_frame(frame.assign(sample_weight=1 + frame["episode"] % 3))
    result = ope.evaluate(log, coins(0.6, 0.45), gamma=0.9, estimators=[name])
    assert result.weights["ess"].min() > SAFE_ESS
    found = result.influential[::6]
    truth = true_shifts(log, coins(0.6, 0.45), name, found["episode"])
    assert found["shift"].to_numpy() == pytest.approx(truth, rel=1e-6)


def test_an_episode_with_all_the_weight_has_no_slope_and_still_comes_first():
    frame = table([[5.0], [1.0], [2.0]], behavior=[1e-30, 0.5, 0.5], episode=["a", "b", "c"])
    first = evaluated(frame, estimators=["PDWIS"]).influential.iloc[0]
    assert (first["episode"], first["value_without"]) == ("a", pytest.approx(1.5))


def test_light_episodes_that_have_ended_still_count_in_later_steps():
    rng = np.random.default_rng(0)
    rewards = [rng.normal(3, size=length) for length in rng.integers(1, 9, 400)]
    target = rng.uniform(0.4, 0.6, sum(map(len, rewards)))
    log = ope.Episodes.from_frame(table(rewards, target=target))
    found = ope.evaluate(log, gamma=0.9, estimators=["PDWIS"]).influential[::40]
    truth = true_shifts(log, None, "PDWIS", found["episode"])
    assert found["shift"].to_numpy() == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("name", ["Model", "DecDM", "DecMIS"])
def test_tables_are_close(name):
    env, log = logged("Inventory", 150, n_products=2)
    found = ope.evaluate(log, target_of(env), gamma=0.9, estimators=[name]).influential[:6]
    truth = true_shifts(log, target_of(env), name, found["episode"])
    assert np.linalg.norm(found["shift"] - truth) < 0.2 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", [None, "WIS", "DecPDWIS", "Model", "DM", "DecWDR"])
def test_a_mistyped_reward_comes_first(name):
    env, log = logged("Inventory", 200, n_products=2)
    frame = log.to_frame()
    frame.loc[577, ["reward", f"reward_{log.factors[0]}"]] += 1000
    log = ope.Episodes.from_frame(frame.assign(episode="p" + frame["episode"].astype(str)))
    result = ope.evaluate(log, target_of(env), gamma=0.9, estimators=name and [name])
    first = result.influential.iloc[0]
    assert (first["episode"], first["outlier"], first["basis"]) == ("p57", True, "exact")
    assert "'p57'" in str(result)
    position = list(log.ids).index("p57")
    [truth] = true_shifts(log, target_of(env), result.recommended.name, [position])
    assert first["shift"] == pytest.approx(truth)


def test_a_fit_without_influences_says_that_it_is_rough():
    from sklearn.linear_model import Ridge

    log = walks(60)[0]
    rewards = log.rewards.copy()
    rewards[log.starts[7]] += 500
    log = replace(log, rewards=rewards, sub_rewards=None)
    result = ope.evaluate(log, coins(0.7, 0.7), estimators=["DM"], regressor=Ridge())
    assert (result.influential["episode"][0], result.influential["basis"][0]) == (7, "rough")
    assert "rough guide" in result.details()


def test_a_result_keeps_a_bounded_table_and_pickles():
    rewards = np.random.default_rng(0).normal(size=(30_000, 1))
    result = pickle.loads(pickle.dumps(evaluated(table(rewards), estimators=["IS"])))
    farthest = np.argsort(-np.abs(rewards[:, 0] - rewards.mean()))[:10_000]
    assert list(result.influential["episode"]) == list(farthest)
    assert not result.influential["outlier"].any()


def test_a_log_in_blocks_says_that_it_has_none(tmp_path, monkeypatch):
    monkeypatch.setattr("ope.logs.streaming.source.BLOCK_ROWS", 600)
    monkeypatch.setattr("ope.logs.streaming.source.SAMPLE_ROWS", 600)
    walks(300)[0].save(tmp_path / "log.parquet")
    options = {"estimators": ["PDWIS"], "n_jobs": 1}
    result = ope.evaluate(tmp_path / "log.parquet", coins(0.6, 0.6), **options)
    with pytest.raises(ope.InputError, match="read in blocks"):
        _ = result.influential
    assert "read in blocks" in result.details()
    assert result.gain.interval[0] < result.recommended.interval[0] - result.logged_value
