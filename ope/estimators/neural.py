"""`Model`, `DM`, `DR` and `WDR` with networks, for logs that tables and lines fit poorly.

A bootstrap sees noise, but never a bias that all the fits share. So the model and the Q-function,
which fail in different ways, are always fitted together, and each is the other's second opinion.
"""

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from ope.errors import MissingData
from ope.estimators.evidence import (
    Evidence,
    Reproduction,
    RolloutEvidence,
    SecondOpinion,
    ValueFunctionEvidence,
)
from ope.estimators.misfit import corrected_for_misfit
from ope.estimators.model_based import CLONING, Ensemble, run_target, stream
from ope.estimators.problem import Problem
from ope.estimators.protocol import Assumption, PointEstimate
from ope.estimators.value_based import Halves
from ope.learners import choice
from ope.learners.dynamics.ensemble import NeuralDynamics
from ope.learners.dynamics.simulation import Cloned, simulate
from ope.learners.q.neural import NeuralQ
from ope.learners.transitions import Transitions
from ope.logs.cache import cached
from ope.logs.episodes import Episodes

# What the model is compared with is noisy too. Only a gap beyond so many of the other's standard
# deviations is taken for the model's own error.
_NOISE_ALLOWED = 2
# The share of an outcome's variance that the step must explain to become an input.
_TIMED = 0.005
# And the share that earlier steps must. A network's own misfit leaves them up to about half of it.
_REMEMBERED = 0.1


@dataclass(frozen=True)
class NeuralModel:
    name: str = "Model"

    def estimate(self, problem: Problem) -> PointEstimate:
        """The interval grows by what the second opinion's own noise cannot explain."""
        point = _by_rollouts(problem)
        opinion = _second_opinion(point, "DM", _by_values(problem))
        # One fit has twice the variance of the two's mean. Either side may be at fault: half each.
        noise = _NOISE_ALLOWED * np.sqrt(2 * opinion.variance)
        point = point.widened(np.fmax(abs(opinion.gap) - noise, 0) / 2)
        return replace(point, evidence=(*point.evidence, opinion))

    def value(self, problem: Problem) -> float:
        return _by_rollouts(problem).value


@dataclass(frozen=True)
class NeuralDirectMethod:
    name: str = "DM"

    def estimate(self, problem: Problem) -> PointEstimate:
        """Where the target goes, and whether the state is Markov, are known from the model.

        Two fits say little of their own error. So it counts as no less than the model's, and the
        whole disagreement counts as theirs. That covers a target which remembers more than the
        state holds, as the model runs the target itself.
        """
        point = _by_values(problem)
        if problem.horizon == 1:
            return replace(point, evidence=(*point.evidence, *_one_step_evidence(problem)))
        model = _by_rollouts(problem)
        shared = [one for one in model.evidence if not isinstance(one, Reproduction)]
        opinion = _second_opinion(point, "Model", model)
        variance = max(point.extra_variance, model.extra_variance) + opinion.gap**2
        return replace(point, extra_variance=variance, evidence=(*point.evidence, *shared, opinion))

    def value(self, problem: Problem) -> float:
        return _by_values(problem).value


@dataclass(frozen=True)
class NeuralDoublyRobust:
    normalized: bool

    @property
    def name(self) -> str:
        return "WDR" if self.normalized else "DR"

    def estimate(self, problem: Problem) -> PointEstimate:
        problem.log_ratios()  # fail before the fit, if there are none
        return _converged(problem).corrected(problem, self.normalized)


def has_torch() -> bool:
    try:
        import_module("torch")
    except ImportError:
        return False
    return True


def needs_memory(problem: Problem) -> bool:
    """Whether earlier steps explain much of what networks on the logged state cannot."""
    ensemble = _ensemble(problem.episodes, problem.transitions, problem.seed, problem.device)
    return bool(ensemble.memory.explained.max() > _REMEMBERED)


def _second_opinion(point: PointEstimate, name: str, other: PointEstimate) -> SecondOpinion:
    gap = point.value - other.value
    return SecondOpinion(name, other.value, gap, point.extra_variance, other.extra_variance)


def _one_step_evidence(problem: Problem) -> tuple[Evidence, ...]:
    """With no dynamics the target stays in the logged states, and no model gives an opinion."""
    behavior = _behavior(problem.transitions, problem.seed, problem.device)
    untried = behavior.share_of_untried_actions(problem.target_policy.logged_visits())
    reach = RolloutEvidence(
        far_states=0.0,
        untried_actions=untried,
        outliving=0.0,
        ess=problem.sampling.ess,
        fit_share=1.0,
    )
    return reach, SecondOpinion("Model")


@cached
def _by_rollouts(problem: Problem) -> PointEstimate:
    """No allowance is made for having few fits.

    Most of their spread is the noise of training, which counts in full though their mean keeps
    little of it.
    """
    log, data = problem.episodes, problem.transitions
    ensemble = _ensemble(log, data, problem.seed, problem.device)
    behavior = _behavior(data, problem.seed, problem.device)
    simulation = run_target(ensemble, problem)
    untried = behavior.share_of_untried_actions(simulation.rollouts.visits)
    point = simulation.point_estimate(untried, Assumption.MARKOV_STATE)
    point = corrected_for_misfit(point, ensemble.memory.reward_errors, problem)
    reproduction = _reproduction(data, ensemble, problem.gamma, problem.seed, problem.device)
    reproduction = replace(reproduction, target=simulation.rollouts.mean_rewards)
    return replace(point.widened(reproduction.excess), evidence=(*point.evidence, reproduction))


@cached
def _by_values(problem: Problem) -> PointEstimate:
    data = problem.transitions
    start_values = np.array([fit.v[data.starts] for fit in _halves(problem).fits])
    diverged = not np.isfinite(start_values).all()
    evidence = ValueFunctionEvidence(target_reads_more=False, diverged=diverged)
    point = PointEstimate.of_fits(
        data.reward_names, start_values, data.sampling, Assumption.MARKOV_STATE, (evidence,)
    )
    # Each half has twice the variance of the whole log, and their mean has half of theirs.
    halves = np.average(start_values, axis=1, weights=data.sampling.weights).sum(axis=1)
    return replace(point, extra_variance=float(halves.var(ddof=1)) / 2, fit_errors=None)


@cached
def _halves(problem: Problem) -> Halves:
    timed = False
    if problem.horizon > 1:
        log, data = problem.episodes, problem.transitions
        timed = _is_timed(_untimed_ensemble(log, data, problem.seed, problem.device))
    return Halves.fit(NeuralQ(timed=timed, device=problem.device), problem)


def _converged(problem: Problem) -> Halves:
    if not np.isfinite(_by_values(problem).value):
        raise MissingData("The fit of the value function diverged.")
    return _halves(problem)


@cached
def _ensemble(log: Episodes, data: Transitions, seed: int | None, device: str) -> Ensemble:
    """The step becomes an input only if it must, or it would stand in for the state."""
    untimed = _untimed_ensemble(log, data, seed, device)
    if not _is_timed(untimed):
        return untimed
    return Ensemble.fit(NeuralDynamics(timed=True, device=device), log, data, seed)


@cached
def _untimed_ensemble(log: Episodes, data: Transitions, seed: int | None, device: str) -> Ensemble:
    return Ensemble.fit(NeuralDynamics(device=device), log, data, seed)


def _is_timed(untimed: Ensemble) -> bool:
    return bool(untimed.memory.timed.max() > _TIMED)


@cached
def _behavior(data: Transitions, seed: int | None, device: str) -> Cloned:
    from ope.learners.networks.cloning import clone_behavior

    return clone_behavior(data, stream(seed, CLONING), device)


@cached
def _reproduction(
    data: Transitions, ensemble: Ensemble, gamma: float, seed: int | None, device: str
) -> Reproduction:
    """Run an imitation of the logging policy in the model, from the same first states."""
    behavior, rng = _behavior(data, seed, device), stream(seed, CLONING)
    rollouts = simulate(ensemble.models, behavior, data, gamma, rng, "Checking the model")
    simulated, logged = rollouts.totals.mean(axis=(0, 1)), data.returns(gamma)  # (N,) each
    gaps, sampling = simulated - logged, data.sampling
    noise = _NOISE_ALLOWED * np.linalg.norm(sampling.by_subject(sampling.influence(gaps)))
    return Reproduction(
        logged_value=sampling.mean(logged),
        simulated_value=sampling.mean(simulated),
        excess=max(abs(sampling.mean(gaps)) - float(noise), 0.0),
        logged=data.mean_rewards()[: len(rollouts.mean_rewards)],
        simulated=rollouts.mean_rewards,
    )


@cached
def wants_networks(problem: Problem, tables_are_quick: bool) -> bool:
    """Whether networks would serve better than tables and lines."""
    log = problem.episodes
    if log.n_steps < choice.MIN_STEPS or len(log) < choice.MIN_EPISODES:
        return False
    try:
        if not choice.has_continuous_states(log) and log.kinds[0] == "discrete":
            return False
        _ = problem.target  # without it nothing can be fitted, so there is nothing to choose
    except MissingData:
        return False
    return not tables_are_quick or choice.tables_fall_short(log, problem.given_edges)
