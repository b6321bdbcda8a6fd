import runpy
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom, norm

import ope
from ope.api.decisions.pairs import Pair, Side
from ope.api.decisions.picking import pick
from ope.diagnostics.intervals import t_margins
from ope.estimators.moments import Moments
from tests.logs import coins, walks
from tests.programs import ROOT

N = 2000


def side(name, value, seed, stderr=1.0, excess=0.0, verdict="ok"):
    """An estimate whose noise is independent of those with other seeds."""
    x = np.random.default_rng(seed).normal(size=N)
    influence = stderr * (x - x.mean()) / (x.std() * N**0.5)
    below, above = t_margins(Moments.of(influence), 0, 0.95)
    interval = value - below - excess, value + above + excess
    return Side(name, value, stderr, interval, verdict, 0.95, influence)


LOGGED = side("logged", 0, 99, stderr=1e-3)


def test_the_threshold_is_sidaks_for_independent_policies_and_one_policys_for_copies():
    sidak = norm.ppf(0.975 ** (1 / 20))
    independent = [side(str(k), 0, k) for k in range(1, 20)]
    copies = [side(str(k), 0, 0) for k in range(1, 20)]
    for others, threshold in [(independent, sidak), (copies, 1.96)]:
        for shift, winners in [(0.12, ("a",)), (-0.12, ())]:
            found = pick([side("a", threshold + shift, 0), *others], LOGGED, seed=0)
            assert found.better_than_logged == winners


def test_an_allowance_for_bias_is_not_paired_away():
    a, b = side("a", 10.5, 0, excess=0.3), side("b", 10, 0, excess=0.3)
    assert Pair(a, b).difference.interval == pytest.approx((-0.1, 1.1))
    found = pick([a, b], LOGGED, seed=0)
    assert (found.contenders, found.growth) == (("a", "b"), np.inf)
    assert pick([side("a", 10.5, 0), side("b", 10, 0)], LOGGED, seed=0).contenders == ("a",)


def test_extra_variance_counts_unless_the_same_fits_share_it():
    errors = np.array([0.6, -0.8])
    a, b = (replace(one, extra_variance=1.0) for one in (side("a", 1, 0), side("b", 0, 0)))
    assert pick([a, b], LOGGED, seed=0).contenders == ("a", "b")
    a, b = (replace(one, fit_errors=errors) for one in (a, b))
    assert pick([a, b], LOGGED, seed=0).contenders == ("a",)


def test_an_unreliable_estimate_neither_wins_nor_loses():
    sides = [side("high", 50, 0, verdict="unreliable"), side("a", 20, 1), side("b", -20, 2)]
    found = pick([*sides, side("low", -50, 3, verdict="unreliable")], LOGGED, seed=0)
    assert (found.better_than_logged, found.worse_than_logged) == (("a",), ("b",))
    assert found.contenders == ("high", "a", "low")


def test_the_episodes_needed_are_those_of_a_power_calculation():
    found = pick([side("a", 1.0, 0)], LOGGED, seed=0)
    assert found.growth == pytest.approx((1.96 + 0.84) ** 2, rel=0.05)


@pytest.mark.parametrize(
    ("ones", "decision"),
    [
        ([0.7, 0.3], "0 is the best of the 2 policies."),
        ([0.7, 0.7], "0 earns more than the logging policy, but 1 may be better still."),
        ([0.4, 0.3], "Keep the logging policy: 2 of the 2 policies earn less."),
        ([0.5, 0.5], "No policy is shown to earn more than the logging policy."),
        ([0.5], "0 cannot be told apart from the logging policy."),
    ],
)
def test_the_decision_in_words(ones, decision):
    found = ope.compare(walks(1000)[0], [coins(p, p) for p in ones], estimators=["DecPDWIS"])
    assert found.decision == decision
    assert str(found).startswith(decision)


def test_an_open_decision_says_what_would_settle_it():
    policies = [coins(0.7, 0.6), coins(0.6, 0.705)]
    found = ope.compare(walks(1000)[0], policies, estimators=["DecPDWIS"])
    assert len(found.contenders) == 2
    assert f"About {found.more_episodes:,} more episodes" in str(found)


@pytest.mark.slow
def test_among_twenty_policies_only_a_better_one_is_named():
    benchmark = runpy.run_path(str(ROOT / "examples/benchmarks/decisions.py"))
    policies = [ope.FactoredPolicy([0.5 * arm + 0.5 / 21]) for arm in np.eye(21)[:20]]
    n_logs, false_winners, named = 60, 0, 0
    for seed in range(n_logs):
        # The bonus is 5 standard errors of an arm's mean less the log's.
        logs = benchmark["arms_log"](0, seed), benchmark["arms_log"](0.525, seed)
        equal, unequal = (ope.compare(log, policies, estimators=["PDWIS"]) for log in logs)
        false_winners += bool(equal.better_than_logged)
        named += "0" in unequal.better_than_logged and "0" in unequal.contenders
    assert false_winners <= binom.ppf(0.999, n_logs, 0.025)
    assert named >= 0.9 * n_logs
