"""Solve a problem, and add to its result what a decision needs beside the value."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from ope.api.decisions.columns import Subgroups
from ope.api.decisions.factors import factor_gain_table
from ope.api.decisions.influence import influential_episodes
from ope.api.decisions.pairs import gain_of
from ope.api.decisions.subgroups import check_not_an_outcome, subgroup_table
from ope.api.options import Options, factors_to_change
from ope.api.solving import Solution, solve
from ope.estimators.problem import Problem
from ope.results.result import Result
from ope.results.risk import Risk

# Measures a policy's risk while its solution still holds every estimator's fits.
RiskOf: TypeAlias = Callable[[Problem, Solution], Risk]


def answer(
    problem: Problem, subgroups: Subgroups | None, options: Options, risk_of: RiskOf | None = None
) -> Solution:
    """For a log in memory. What must be refused is refused before anything is fitted."""
    factors = factors_to_change(options.factor_gains, problem)
    notes = []
    if subgroups is not None and options.by is not None:
        notes = check_not_an_outcome(problem, subgroups, options.by)

    solution = solve(problem, options)
    result = with_gain_and_influences(problem, solution)
    result = replace(result, notes=(*notes, *result.notes))
    if risk_of is not None:
        result = replace(result, risk=risk_of(problem, solution))
    if subgroups is not None:
        table = subgroup_table(problem, subgroups, options)
        result = replace(result, by=options.by, subgroups=table)
    if factors:
        result = replace(result, factor_gains=factor_gain_table(problem, factors, result, options))
    # A comparison holds a solution for each policy, and pairs the recommended estimates alone.
    name = result.recommended.name
    return replace(solution, result=result, points={name: solution.points[name]})


def with_gain_and_influences(problem: Problem, solution: Solution) -> Result:
    name = solution.result.recommended.name
    influential = influential_episodes(problem, name, solution.points[name])
    return replace(with_gain(solution).result, _influential=influential)


def with_gain(solution: Solution) -> Solution:
    return replace(solution, result=replace(solution.result, gain=gain_of(solution)))
