"""`Model`: learn a factored model of the environment, and run the target in it."""

from collections.abc import Sequence

import numpy as np

from ope.fitted.dynamics import learn_dynamics
from ope.fitted.exact import exactly
from ope.fitted.rollouts import by_rollouts
from ope.methods import fitting
from ope.problem import Problem
from ope.trust.concerns import Finding
from ope.trust.fits import missing_parents

NAMES = ("Model",)


def defaults(problem: Problem) -> list[list[str]]:
    if fitting.is_quick(problem):
        return [["Model"]]
    fitting.leave_out(problem, NAMES)
    return []


def estimate(problem: Problem, names: Sequence[str]) -> dict[str, Finding]:
    target, discounts = problem.target, problem.discounts
    dynamics = learn_dynamics(problem.log, problem.given)
    rng = np.random.default_rng(problem.seed)
    ledger, start_values = exactly(dynamics, target, discounts) or by_rollouts(
        dynamics, target, discounts, rng
    )
    if not problem.judged:
        return {"Model": Finding(ledger.parts)}
    reliance, concerns = ledger.reliance(start_values), missing_parents(dynamics)
    return {"Model": fitting.finding(problem, "Model", ledger.parts, reliance, concerns)}
