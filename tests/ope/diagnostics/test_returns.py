"""Returns so heavy-tailed that no interval can be taken at its word, and returns that are not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ope
from ope.diagnostics.agreement import paired_moments
from ope.diagnostics.checks import Checked
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.returns import summarize_returns
from ope.diagnostics.verdicts import judge_all
from ope.estimators import Assumption, PointEstimate
from ope.logs.streaming import source
from tests.logs import coins, evaluated, says

RANKS = (np.random.default_rng(0).permutation(4000) + 0.5) / 4000


def bandit(rewards):
    frame = {"action": np.arange(len(rewards)) % 2, "reward": rewards, "behavior_prob": 0.5}
    return pd.DataFrame(frame)


@pytest.mark.parametrize(("sign", "side"), [(1, "highest"), (-1, "lowest")])
def test_a_tail_with_no_variance_is_seldom_ok_and_wrong(sign, side):
    law, n_logs = stats.pareto(1.3), 200
    logs = sign * law.rvs((n_logs, 2000), random_state=0)
    found = [evaluated(bandit(rewards), coins(0.5), estimators=["IS"])["IS"] for rewards in logs]
    wrong = [e for e in found if not e.interval[0] < sign * law.mean() < e.interval[1]]
    allowed = stats.binom(n_logs, 0.05).ppf(0.999)
    assert sum(e.verdict == "ok" for e in wrong) <= allowed < len(wrong)
    assert any(says(e, f"{side} returns have a heavy tail") for e in wrong)


@pytest.mark.parametrize(
    "rewards",
    [
        stats.lognorm(1).ppf(RANKS),
        1.0 * (RANKS < 0.003),
        np.where(RANKS < 0.02, 50, stats.norm.ppf(RANKS)),
    ],
    ids=["skewed", "rare clicks", "a jackpot that many win"],
)
def test_other_lopsided_rewards_are_ok(rewards):
    assert evaluated(bandit(rewards), coins(0.5), estimators=["IS"])["IS"].verdict == "ok"


def test_a_streamed_log_has_the_tail_of_all_its_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_ROWS", 1000)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 1000)
    frame = bandit(stats.pareto(1.3).ppf(RANKS))
    frame.to_parquet(tmp_path / "log.parquet")
    streamed = ope.evaluate(tmp_path / "log.parquet", coins(0.5), estimators=["IS"], n_jobs=1)
    assert says(streamed["IS"], "heavy tail")
    assert streamed["IS"].reasons == evaluated(frame, coins(0.5), estimators=["IS"])["IS"].reasons


def test_a_caution_on_every_estimate_does_not_hide_that_two_disagree():
    influence = np.tile([-1e-3, 1e-3], 500)
    points = {
        "PDWIS": PointEstimate({"total": 0.0}, influence, assumes=Assumption.PROBABILITIES),
        "Model": PointEstimate({"total": 1.0}, influence / 2, assumes=Assumption.MARKOV_STATE),
    }
    checked = {name: Checked(point, ess=1000) for name, point in points.items()}
    shared = [Concern(Level.CAUTION, "Some actions are never logged.")]
    returns = summarize_returns(ope.Episodes.from_frame(bandit(5000 * influence)), 1.0)
    judged = judge_all(checked, shared, returns, paired_moments(points), 0.95, {})
    assert [one.estimate.verdict for one in judged.values()] == ["caution", "unreliable"]


def test_a_heavy_tail_among_the_few_that_are_paid():
    amounts = stats.pareto(1.5).ppf(np.minimum(RANKS / 0.025, 0.999))
    found = evaluated(bandit(amounts * (RANKS < 0.025)), coins(0.5), estimators=["IS"])["IS"]
    assert says(found, "highest returns have a heavy tail")


@pytest.mark.parametrize(("scale", "is_flagged"), [(1.5, True), (0.8, False)])
def test_large_rewards_where_the_weights_are_large(scale, is_flagged):
    # Past a scale of √2 the weights have no variance, though their Pareto index is under 0.7.
    actions = stats.norm.ppf(RANKS)
    frame = pd.DataFrame({"action": actions, "reward": actions**2})
    frame["behavior_prob"] = stats.norm.pdf(actions)
    frame["target_prob"] = stats.norm.pdf(actions, scale=scale)
    found = evaluated(frame, estimators=["WIS"])["WIS"]
    assert says(found, "may have no variance") == is_flagged
    assert (found.verdict == "ok") != is_flagged
