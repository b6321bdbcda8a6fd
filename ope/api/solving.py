"""From a problem to its result: run the estimators, judge their estimates, and recommend one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ope.api.estimating import Estimates, run_estimators
from ope.api.options import Options
from ope.diagnostics.agreement import PairedMoments, paired_moments
from ope.diagnostics.checks import Checked, check_each
from ope.diagnostics.conditions import check_structure, contradictions, groups_by_name
from ope.diagnostics.intervals import Margins, bootstrap_margins
from ope.diagnostics.policy import policy_concerns
from ope.diagnostics.probabilities import FITS_ALONE, wrong_behavior
from ope.diagnostics.recommendation import recommend
from ope.diagnostics.returns import Returns, summarize_returns
from ope.diagnostics.sampling import sampling_notes, subject_concerns
from ope.diagnostics.support import check_support
from ope.diagnostics.verdicts import judge_all, on_doubted_log, on_fitted_behavior
from ope.errors import listed
from ope.estimators import catalog
from ope.estimators.evidence import ComponentWeights, Reproduction, WeightEvidence
from ope.estimators.problem import Problem
from ope.estimators.protocol import Assumption, PointEstimate
from ope.learners.choice import has_continuous_states
from ope.logs.magnitudes import check_rewards
from ope.policies.protocol import describe
from ope.progress import stage
from ope.results.result import Result
from ope.spaces import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """A result, and what `compare` needs to pair it with others. A log on disk keeps none."""

    result: Result
    points: Mapping[str, PointEstimate] = field(default_factory=dict)  # by estimator
    logged_influence: Array | None = None  # on the mean return, by subject as the points' are


class _Note(NamedTuple):
    text: str
    is_routine: bool = False  # if so, it cannot bear on the recommended estimate


# Weights may overflow. The verdict says so, and a warning would only repeat it.
@np.errstate(over="ignore", invalid="ignore")
def solve(problem: Problem, options: Options) -> Solution:
    """For a log in memory."""
    check_rewards(problem.episodes)
    estimates = run_estimators(problem, options.estimators)
    returns = summarize_returns(problem.episodes, problem.gamma)
    result = diagnose(problem, options, estimates, returns, paired_moments(estimates.points))
    return solution_of(problem, result, estimates)


def solution_of(problem: Problem, result: Result, estimates: Estimates) -> Solution:
    sampling = problem.sampling
    logged_influence = sampling.by_subject(sampling.influence(problem.logged_returns))
    return Solution(result, estimates.points, logged_influence)


@stage("checking the estimates")
def diagnose(
    problem: Problem,
    options: Options,
    estimates: Estimates,
    returns: Returns,
    paired: PairedMoments,
) -> Result:
    """Judge the estimates. `returns` are of the whole log, of which `problem` may hold a sample."""
    log, points = problem.episodes, estimates.points
    checked = check_each(points, problem)
    support = check_support(problem)
    bootstrap = _bootstrap(points, options) if options.interval == "bootstrap" else {}
    shared = [*policy_concerns(problem.policy), *support.concerns]
    shared += subject_concerns(problem.sampling)
    judged = judge_all(checked, shared, returns, paired, options.confidence, bootstrap)

    candidates = {name: judged[name] for name in estimates.shown}
    best, why = recommend(candidates, returns, options.confidence)
    shown = {name: judged[name].estimate for name in estimates.shown}
    if log.behavior is not None and log.behavior.fitted:
        shown = {name: on_fitted_behavior(estimate) for name, estimate in shown.items()}
        why += " No check can vouch for fitted probabilities."
    if log.doubts:
        shown = {name: on_doubted_log(estimate, log.doubts) for name, estimate in shown.items()}
        why += " The table may have been misread, so no estimate can be trusted."

    uses_structure = any(Assumption.STRUCTURE in point.assumes for point in points.values())
    notes = [_Note(text) for text in (*log.notes, *sampling_notes(problem.sampling))]
    if uses_structure:
        notes += map(_Note, contradictions(problem.graph))
    chooses = any(catalog.is_chosen_from_the_log(name, problem) for name in points)
    learner = catalog.learner_of(problem) if chooses else None
    notes += _notes_on_fitting(problem, learner)
    notes += _notes_on_estimators(estimates, checked, best)

    policy = problem.policy
    return Result(
        estimates=shown,
        recommended=shown[best],
        why=why,
        notes=tuple(dict.fromkeys(note.text for note in notes)),
        structure=check_structure(problem.graph) if uses_structure else None,
        policy="the log's target probabilities" if policy is None else describe(policy),
        gamma=problem.gamma,
        confidence=options.confidence,
        interval=options.interval,
        seed=problem.seed,
        groups=groups_by_name(log, problem.groups),
        learner=learner,
        n_episodes=returns.n,
        n_steps=returns.n_steps,
        n_subjects=returns.n_subjects,
        logged_value=returns.mean,
        logged_stderr=returns.stderr,
        _routine_notes=frozenset(note.text for note in notes if note.is_routine),
        _weights_by_scope=_weights_by_scope(estimates),
        _unsupported=support.missing,
        _reproduction=_reproduction(points),
    )


def _bootstrap(points: Mapping[str, PointEstimate], options: Options) -> dict[str, Margins]:
    influences = {name: np.asarray(point.influence) for name, point in points.items()}
    return bootstrap_margins(influences, options.confidence, np.random.default_rng(options.seed))


def _notes_on_fitting(problem: Problem, learner: catalog.Learner | None) -> Iterator[_Note]:
    if problem.episodes.behavior is None:
        yield _Note(
            "The log has no behavior probabilities, so the estimates rest on fits alone. If "
            "anything that the log does not record drove both the actions and the rewards, they "
            "are biased, and no check can show it."
        )
    if wrong_behavior(problem.episodes):
        yield _Note(FITS_ALONE)
    if learner == "networks":
        text = "The learner is neural networks, as tables and lines do not suit this log."
        yield _Note(text, is_routine=True)
    elif learner and catalog.needs_networks(problem):
        yield _Note(
            "The learner is tables and lines, though this log calls for neural networks. Install "
            'them with the extra factored-ope[neural]: pip install ".[neural]" in the checkout.'
        )
    elif learner and has_continuous_states(problem.episodes):
        text = "The learner is tables and lines, as the log shows no need for neural networks."
        yield _Note(text, is_routine=True)


def _reproduction(points: Mapping[str, PointEstimate]) -> Reproduction | None:
    evidence = points["Model"].evidence if "Model" in points else ()
    return next((one for one in evidence if isinstance(one, Reproduction)), None)


def _notes_on_estimators(
    estimates: Estimates, checked: Mapping[str, Checked], best: str
) -> Iterator[_Note]:
    """In the catalog's order, and then those on the estimators that the log does not allow."""
    by_name = {name: one.notes for name, one in checked.items()}
    for why, names in estimates.skipped:
        by_name[names[0]] = (
            f"Left out {listed(names, 12)}, as {why}. Ask by name, "
            f"as in estimators=[{names[0]!r}] (--estimator {names[0]}).",
        )
    for name in dict.fromkeys([*catalog.NAMES, *by_name]):
        for text in by_name.get(name, ()):
            yield _Note(text, is_routine=text not in checked[best].notes)
    for why, names in estimates.failed.items():
        # Without `PDWIS` there are no weights at all, and so nothing to check a fit against.
        yield _Note(f"Left out {listed(names, 12)}. {why}", is_routine="PDWIS" not in names)


def _weights_by_scope(estimates: Estimates) -> dict[str, list[ComponentWeights]]:
    """The standard scope, `Dec` if it was asked for, and then the others as they were run."""
    by_scope: dict[str, list[ComponentWeights]] = {}
    leading = ["standard"]
    for name, point in estimates.points.items():
        for evidence in point.evidence:
            if isinstance(evidence, WeightEvidence) and evidence.by_step:
                by_scope[evidence.scope] = list(evidence.by_step)
                if evidence.scope == "Dec" and name in estimates.shown:
                    leading.append("Dec")
    return {scope: by_scope[scope] for scope in [*leading, *by_scope] if scope in by_scope}
