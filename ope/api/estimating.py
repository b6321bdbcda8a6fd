"""Run estimators on a problem: those that were asked for, or the defaults."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ope.api.estimators import checked_point, name_of
from ope.errors import InputError, MissingData, listed
from ope.estimators import catalog
from ope.estimators.importance import ImportanceSampling, estimate_together, values_together
from ope.estimators.problem import Problem
from ope.estimators.protocol import Estimator, PointEstimate
from ope.logs.table.names import option
from ope.progress import stage
from ope.spaces import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    # Their influences are by subject, if the log has any.
    points: dict[str, PointEstimate]  # with the references that others are checked against
    shown: list[str]  # the names that the result lists
    skipped: Sequence[catalog.Skipped] = ()
    # The default estimators that the log does not allow, by what it lacks.
    failed: dict[str, list[str]] = field(default_factory=dict)


def run_estimators(problem: Problem, asked: Sequence[str | Estimator] | None) -> Estimates:
    """One that was asked for and lacks what it needs is an error. A default one is left out."""
    if asked is None:
        return _run_defaults(problem)
    names = [name_of(estimator) for estimator in asked]
    needs_pdwis = problem.has_ratios and "PDWIS" not in names
    estimators = _resolved(problem, [*asked, "PDWIS"] if needs_pdwis else asked)
    points = _run_or_explain(problem, estimators)
    if "DecPDWIS" not in names and len(_importance_sampling(estimators)) < len(estimators):
        with suppress(MissingData):
            points |= _run(problem, _resolved(problem, ["DecPDWIS"]))
    return Estimates(points, names)


@np.errstate(over="ignore", invalid="ignore")
def point_values(
    problem: Problem, asked: Sequence[str | Estimator], gammas: Sequence[float]
) -> Array:
    """(G, E) the values that `evaluate` would give at each discount, with no diagnostics."""
    estimators = _resolved(problem, asked)
    weighted = _importance_sampling(estimators)
    values: dict[str, list[float]] = defaultdict(list)
    if weighted:
        with _naming_the_culprit(problem, weighted):
            values |= values_together(problem, weighted, gammas)
    others = [one for one in estimators if not isinstance(one, ImportanceSampling)]
    for gamma in gammas:
        discounted = replace(problem, gamma=gamma)
        for estimator in others:
            with _naming_the_culprit(discounted, [estimator]):
                values[estimator.name].append(_value(discounted, estimator))
    return np.array([values[estimator.name] for estimator in estimators]).T


def _run_defaults(problem: Problem) -> Estimates:
    with stage("choosing estimators, and learning how the log's variables depend on each other"):
        defaults = catalog.defaults(problem)
    points: dict[str, PointEstimate] = {}
    failed: dict[str, list[str]] = {}
    for names in defaults.sets:
        try:
            points |= _run(problem, _resolved(problem, names))
        except MissingData as error:
            failed.setdefault(str(error), []).extend(names)
    if not points:
        raise InputError(_why_nothing_runs(defaults, failed))
    return Estimates(points, list(points), defaults.skipped, failed)


def _why_nothing_runs(defaults: catalog.Defaults, failed: dict[str, list[str]]) -> str:
    skipped = [
        f"Left out {listed(names)}, as {why}; ask by name." for why, names in defaults.skipped
    ]
    return " ".join(["No estimator can be computed.", *failed, *skipped])


def _run_or_explain(problem: Problem, estimators: Sequence[Estimator]) -> dict[str, PointEstimate]:
    """As `_run`, but an error names the estimator that it is about."""
    weighted = _importance_sampling(estimators)
    with _naming_the_culprit(problem, weighted):
        points = _run(problem, weighted)
    for estimator in estimators:
        if estimator.name not in points:
            with _naming_the_culprit(problem, [estimator]):
                points |= _run(problem, [estimator])
    return {estimator.name: points[estimator.name] for estimator in estimators}


def _run(problem: Problem, estimators: Sequence[Estimator]) -> dict[str, PointEstimate]:
    weighted = _importance_sampling(estimators)
    points = {}
    if weighted:
        with stage(f"computing {listed(one.name for one in weighted)}"):
            points = estimate_together(problem, weighted)
    for estimator in estimators:
        if estimator.name not in points:
            with stage(f"computing {estimator.name}"):
                points[estimator.name] = _estimate(problem, estimator)
    return {name: point.by_subject(problem.sampling) for name, point in points.items()}


def _estimate(problem: Problem, estimator: Estimator) -> PointEstimate:
    if estimator.name in catalog.NAMES:
        return estimator.estimate(problem)
    uses_weights = getattr(estimator, "uses_sample_weights", False)
    if problem.episodes.sample_weights is not None and not uses_weights:
        raise MissingData(
            "The log has a 'sample_weight', which it would ignore. Count each episode by "
            "problem.sample_weights, as PointEstimate.of_mean(x, weights=problem.sample_weights) "
            "does, and give it the attribute uses_sample_weights = True. If the column means "
            f"something else, load the log with {option('sample_weight', None)}."
        )
    return checked_point(estimator.estimate(problem), estimator.name, len(problem.episodes))


def _value(problem: Problem, estimator: Estimator) -> float:
    """A built-in estimator may have a method `value`, which skips the influences."""
    if estimator.name in catalog.NAMES and hasattr(estimator, "value"):
        return float(estimator.value(problem))
    return _estimate(problem, estimator).value


@contextmanager
def _naming_the_culprit(problem: Problem, estimators: Sequence[Estimator]) -> Iterator[None]:
    """Say which of these estimators lacked data, by running them one at a time if need be."""
    try:
        yield
    except MissingData as error:
        if len(estimators) == 1:
            raise MissingData(f"{estimators[0].name} cannot be computed. {error}") from None
        for estimator in estimators:
            _run_or_explain(problem, [estimator])
        raise


def _resolved(problem: Problem, asked: Sequence[str | Estimator]) -> list[Estimator]:
    return [catalog.resolve(estimator, problem) for estimator in asked]


def _importance_sampling(estimators: Sequence[Estimator]) -> list[ImportanceSampling]:
    return [one for one in estimators if isinstance(one, ImportanceSampling)]
