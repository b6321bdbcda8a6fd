"""Estimators that users write, from public names alone."""

from dataclasses import dataclass, replace

import gymnasium as gym
import numpy as np
import pytest

import ope
from ope.estimators import Assumption, MissingData, PointEstimate
from ope.logs.streaming import source
from tests.logs import coins, evaluated, logged, says, table

TARGET = coins(0.6, 0.45)


@dataclass
class ClippedPDIS:
    """With no cap it is PDIS, which gives every test its answer."""

    cap: float = np.inf
    assumes: Assumption = Assumption.UNKNOWN
    name: str = "Mine"

    def estimate(self, problem):
        log_w = problem.by_episode(problem.log_ratios()).cumsum(axis=1)
        rewards = problem.by_episode(problem.rewards())
        returns = (np.minimum(np.exp(log_w), self.cap) * rewards) @ problem.discounts
        return PointEstimate.of_mean(returns, assumes=self.assumes)


class ByGroup:
    name = "Mine"

    def estimate(self, problem):
        returns = {}
        for group in problem.groups:
            w = np.exp(problem.by_episode(problem.log_ratios(group)).cumsum(axis=1))
            rewards = problem.by_episode(problem.rewards(group))
            returns[problem.group_name(group)] = (w * rewards) @ problem.discounts
        influence = PointEstimate.of_mean(sum(returns.values())).influence
        parts = {name: x.mean() for name, x in returns.items()}
        return PointEstimate(parts, influence, assumes=Assumption.STRUCTURE)


class Calling:
    def __init__(self, function, name="Mine"):
        self.estimate, self.name = function, name


@pytest.fixture(scope="module")
def log():
    return logged("Chain", 1000, horizon=4)[1]


def same_numbers(a, b):
    expected = pytest.approx([b.value, b.stderr, *b.interval], rel=1e-9)
    return [a.value, a.stderr, *a.interval] == expected


@pytest.mark.parametrize("interval", ["t", "bootstrap"])
def test_it_gets_an_interval(log, interval):
    options = {"gamma": 0.9, "interval": interval}
    result = ope.evaluate(log, TARGET, estimators=[ClippedPDIS(), "PDIS"], **options)
    assert list(result) == ["Mine", "PDIS"]
    assert same_numbers(result["Mine"], result["PDIS"])
    assert "Mine" in repr(result)


def test_episodes_may_differ_in_length():
    frame = table([[1, 2, 3], [4], [0, 5]], target=[0.2, 0.9, 0.5, 0.7, 0.1, 0.6])
    result = evaluated(frame, gamma=0.5, estimators=[ClippedPDIS(), "PDIS"])
    assert same_numbers(result["Mine"], result["PDIS"])


def test_comparisons_are_paired(log):
    policies = {"a": TARGET, "b": coins(0.58, 0.45)}
    mine = ope.compare(log, policies, estimators=[ClippedPDIS()])
    built_in = ope.compare(log, policies, estimators=["PDIS"])
    assert all(map(same_numbers, mine.differences, built_in.differences))


def test_from_disk_it_gets_the_sample(log, tmp_path, monkeypatch):
    log.save(tmp_path / "log.parquet")
    options = {"estimators": [ClippedPDIS(), "PDIS"], "n_jobs": 1}
    whole = ope.evaluate(tmp_path / "log.parquet", TARGET, **options)
    assert same_numbers(whole["Mine"], whole["PDIS"])

    monkeypatch.setattr(source, "BLOCK_ROWS", 1000)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 1000)
    sampled = ope.evaluate(tmp_path / "log.parquet", TARGET, **options)
    assert "support and Mine used a sample" in sampled.notes[-1]
    assert sampled["Mine"].stderr > 1.5 * sampled["PDIS"].stderr
    assert sampled["Mine"].verdict == "ok"


def test_a_study_measures_it():
    env = gym.make_vec("FactoredChain-v0", 100, horizon=3)
    options = {"gamma": [0.5, 1], "repeats": 3, "trials": 1, "progress": False}
    frame = ope.study(
        env, coins(0.5, 0.5), TARGET, 30, estimators=[ClippedPDIS(), "PDIS"], **options
    )
    mse = frame.pivot_table("mse", "gamma", "estimator")
    np.testing.assert_allclose(mse["Mine"], mse["PDIS"])


def test_an_unknown_bias_needs_a_sound_estimate_to_agree(log):
    assert ope.evaluate(log, TARGET, estimators=[ClippedPDIS()])["Mine"].verdict == "ok"

    few = ope.evaluate(log[:60], TARGET, estimators=[ClippedPDIS(), "PDWIS"])
    assert few["PDWIS"].verdict == few["Mine"].verdict == "caution"
    assert says(few["Mine"], "bias is unknown")

    biased = ope.evaluate(log, TARGET, estimators=[ClippedPDIS(cap=0.5)])["Mine"]
    assert biased.verdict == "unreliable"
    assert says(biased, "from PDWIS")


def test_a_narrow_interval_with_an_unknown_bias_is_not_recommended(log):
    value = ope.evaluate(log, TARGET, estimators=["PDWIS"]).recommended.value
    sure = Calling(lambda problem: PointEstimate({"total": value}, np.tile([-1e-6, 1e-6], 500)))
    result = ope.evaluate(log, TARGET, estimators=[sure, "PDWIS"])
    assert result["Mine"].verdict == "ok"
    assert result.recommended.name == "PDWIS"


def test_declared_assumptions_are_checked(log):
    on_weights = ClippedPDIS(assumes=Assumption.PROBABILITIES)
    result = ope.evaluate(log[:30], coins(0.95, 0.05), estimators=[on_weights, "PDIS"])
    assert result["Mine"].verdict == "unreliable"
    assert result["Mine"].reasons == result["PDIS"].reasons

    for beta, verdict in ((0, "ok"), (1, "unreliable")):
        bandit = logged("Bandit", 1000, beta=beta)[1]
        result = ope.evaluate(bandit, TARGET, estimators=[ByGroup(), "DecPDIS"])
        assert result["Mine"].by_factor == pytest.approx(result["DecPDIS"].by_factor)
        assert result["Mine"].verdict == verdict
        assert result["Mine"].reasons == result["DecPDIS"].reasons


def test_a_markov_claim_is_checked():
    log = replace(logged("Chain", 1000, horizon=4)[1], obs=None, abstractions=None)
    mine = ClippedPDIS(assumes=Assumption.MARKOV_STATE)
    assert says(ope.evaluate(log, TARGET, estimators=[mine])["Mine"], "not Markov")


def test_a_value_that_is_no_number_is_unreliable(log):
    broken = Calling(lambda problem: PointEstimate.of_mean(np.full(1000, np.nan)))
    result = ope.evaluate(log, TARGET, estimators=[broken, "PDWIS"])
    assert result["Mine"].verdict == "unreliable"
    assert result.recommended.name == "PDWIS"


def test_it_cannot_spoil_what_the_others_read(log):
    for array in (lambda p: p.rewards(), lambda p: p.log_ratios(), lambda p: p.discounts):
        with pytest.raises(ValueError, match="read-only"):
            ope.evaluate(log, TARGET, estimators=[Calling(lambda p, a=array: a(p).fill(0))])


def lacking(problem):
    raise MissingData("The log needs a column.")


def returning(parts=None, influence=None, **more):
    influence = np.zeros(1000) if influence is None else influence
    return [Calling(lambda problem: PointEstimate(parts or {"total": 1.0}, influence, **more))]


@pytest.mark.parametrize(
    ("estimators", "words"),
    [
        ([ClippedPDIS(), ClippedPDIS(2)], "Two estimators are named 'Mine'"),
        ([ClippedPDIS(name="PDWIS")], "name of a built-in"),
        ([ClippedPDIS(name=None)], "Give it a name"),
        ([ClippedPDIS], r"instance of it, as in ClippedPDIS\(\)"),
        ([3], "There is no estimator 3"),
        ([Calling(lacking)], "Mine cannot be computed. The log needs a column"),
        ([Calling(lambda problem: 1.5)], "returned 1.5. Return a PointEstimate"),
        ([Calling(lambda problem: problem.rewards([2]))], r"group is \[2\]"),
        ([Calling(lambda problem: problem.by_episode([1]))], "4,000 steps"),
        ([Calling(lambda problem: PointEstimate.of_mean(np.eye(2)))], r"shape \(2, 2\)"),
        (returning(parts=1.0), "the parts 1.0"),
        (returning(influence=np.zeros(4000)), r"shape \(4000,\).*\(1000,\)"),
        (returning(influence="none"), "Give numbers"),
        (returning(influence=np.linspace(0, 2, 1000)), "should add up to 0"),
        (returning(extra_variance=-1), "extra_variance -1"),
        (returning(assumes="nothing"), "flags of Assumption"),
        (returning(evidence=("trust me",)), "no check can read"),
    ],
)
def test_mistakes_are_named(log, estimators, words):
    with pytest.raises(ope.InputError, match=words):
        ope.evaluate(log, TARGET, estimators=estimators)
