"""`evaluate` and `check`: from a log and a policy to estimates, verdicts and a recommendation."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ope.logs.episodes import Episodes
from ope.logs.files import load
from ope.methods import catalog
from ope.options import check_interval, declared_edges, make_problem, meet
from ope.policies.protocol import describe
from ope.problem import Problem
from ope.result import Result
from ope.structure.reads import Reads
from ope.trust.concerns import Concern, Finding
from ope.trust.conditions import Conditions, StructureCheck
from ope.trust.intervals import Moments, bootstrap_margins
from ope.trust.verdicts import Judged, disagreement, judge, recommend

# Estimates that others are compared with, where they are "ok". The first is always computed.
REFERENCES = ("PDWIS", "WDR", "DecPDWIS", "DecWDR", "Model")


def evaluate(
    episodes: Episodes | str | os.PathLike[str],
    policy: Any = None,
    *,
    gamma: float = 1.0,
    estimators: Sequence[str] | None = None,
    groups: Sequence[Sequence[str | int]] | None = None,
    structure: Mapping[str, Sequence[str]] | None = None,
    confidence: float = 0.95,
    interval: str = "t",
    regressor: Any = None,
    seed: int | None = 0,
    load_options: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    client: Any = None,
) -> Result:
    """Estimate a policy's expected discounted return from episodes that another policy logged.

    Args:
        episodes: a log, or the path of one. A large Parquet file or folder is read in blocks.
        policy: any policy, a Stable-Baselines3 model or its zip. None takes the log's
            `target_prob` columns.
        gamma: the discount. The first step is not discounted.
        estimators: names, such as "PDIS" or "DecPDWIS". By default, all that suit the log.
        groups: factors, by name or position, that the `Dec` estimators keep together.
        structure: which columns depend on which, in place of the one stored with the log.
        confidence: the level of the intervals.
        interval: "t", or "bootstrap" to resample episodes.
        regressor: a scikit-learn regressor for `DM`, `DR` and `WDR`, in place of tables.
        seed: for rollouts in a fitted model, folds and the bootstrap.
        load_options: for a path, the options of `ope.load`, such as `{"columns": ...}`.
        n_jobs: how many processes read a path's blocks, as in joblib; -1 for one per core.
        client: a Dask `Client` whose workers read them instead.

    Raises:
        InputError: for malformed input. A failed check lowers a verdict and never raises.
    """
    check_interval(confidence, interval)
    names = None if estimators is None else catalog.checked_names(estimators)
    if isinstance(episodes, str | os.PathLike):
        episodes = load(episodes, **(load_options or {}))
    problem = make_problem(
        episodes,
        policy,
        gamma=gamma,
        groups=groups,
        structure=structure,
        seed=seed,
        regressor=regressor,
    )
    return solve(problem, names, confidence, interval)[0]


def check(
    episodes: Episodes,
    policy: Any = None,
    *,
    structure: Mapping[str, Sequence[str]] | None = None,
) -> StructureCheck:
    """Test whether each factor's reward needs only its own weights, and find what would be valid.

    Args:
        policy: the target. None takes the log's `target_prob` columns, or checks the log alone.
        structure: which columns depend on which, in place of the one stored with the log.
    """
    log, target = meet(episodes, policy)
    declared = declared_edges(log, structure)
    if target is None and log.target is None:
        return Conditions(log, declared, None, Reads(frozenset())).report()
    return Problem(log, target, 1.0, (), declared).conditions.report()


def point_estimates(
    episodes: Episodes, policy: Any, *, gamma: float, estimators: Sequence[str], **options: Any
) -> dict[str, float]:
    """The values that `evaluate` would give, without the cost of errors and verdicts."""
    problem = make_problem(episodes, policy, gamma=gamma, judged=False, **options)
    with np.errstate(over="ignore", invalid="ignore"):
        findings = catalog.find(problem, catalog.checked_names(estimators))
    return {name: finding.value for name, finding in findings.items()}


def solve(
    problem: Problem, names: Sequence[str] | None, confidence: float, interval: str
) -> tuple[Result, dict[str, Finding]]:
    # Weights may overflow. The verdict says so, and a warning would only repeat it.
    with np.errstate(over="ignore", invalid="ignore"):
        if names is None:
            findings = catalog.find_defaults(problem)
        else:
            findings = catalog.find(problem, list(dict.fromkeys([*names, REFERENCES[0]])))
        judged = _judge_all(problem, findings, confidence, interval)
    shown = {name: judged[name] for name in names or findings}
    best, why = recommend(shown)
    log = problem.log
    conditions: Conditions | None = vars(problem).get("conditions")
    notes = [*log.notes, *(conditions.contradictions() if conditions else ()), *problem.notes]
    result = Result(
        estimates={name: one.estimate for name, one in shown.items()},
        recommended=shown[best].estimate,
        why=why,
        notes=tuple(dict.fromkeys(notes)),
        structure=conditions.report() if conditions else None,
        policy="the log's target probabilities"
        if problem.policy is None
        else describe(problem.policy),
        gamma=problem.gamma,
        confidence=confidence,
        interval=interval,
        seed=problem.seed,
        groups=[[log.factors[d] for d in group] for group in problem.groups],
        n_episodes=len(log),
        n_steps=log.n_steps,
        logged_value=float(problem.logged_returns.mean()),
        logged_stderr=float(problem.logged_returns.std() / np.sqrt(len(log) - 1 or np.nan)),
        _profiles=problem.profiles,
        _unsupported=problem.support.missing,
    )
    return result, findings


def _judge_all(
    problem: Problem, findings: dict[str, Finding], confidence: float, interval: str
) -> dict[str, Judged]:
    influence = {name: f.influence for name, f in findings.items() if f.influence is not None}
    reach: dict[str, Any] = {}
    if interval == "bootstrap":
        rng = np.random.default_rng(problem.seed)
        reach = dict(
            zip(
                influence, bootstrap_margins(list(influence.values()), confidence, rng), strict=True
            )
        )
    judged: dict[str, Judged] = {}
    # Estimators that coincide share one array of influences, and so its moments.
    moments = {id(x): x for x in influence.values()}
    moments_of = {key: Moments.of(x) for key, x in moments.items()}

    def disagreements(name: str) -> Iterator[Concern]:
        finding, own = findings[name], moments_of[id(influence[name])]
        sound = [judged[r] for r in REFERENCES if r in judged and not judged[r].level]
        references = [other.estimate for other in sound if other.assumes < finding.assumes]
        for reference in references:
            difference = Moments.of(influence[name] - influence[reference.name])
            extra = finding.extra_variance + findings[reference.name].extra_variance
            yield from disagreement(finding, own, reference, difference, extra)
        if finding.unproven and not references:
            yield finding.unproven

    for name in sorted(findings, key=lambda name: findings[name].assumes):
        more = list(problem.support.concerns)
        if not findings[name].concerns:
            more += list(disagreements(name))[:1]
        own = moments_of[id(influence[name])]
        judged[name] = judge(
            name, findings[name], own, problem.possible_returns, confidence, more, reach.get(name)
        )
    return judged
