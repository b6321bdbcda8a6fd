"""What speaks against an estimate from a learned model: the four kinds of evidence for one.

Support: the target stays where the log has data. Reproduction: the model gives the logged return
for the logging policy. Agreement: a method that fails in other ways gives the same value. Markov:
earlier steps would not change the answer. An error that these show is already in the interval, and
lowers the verdict only once it is large beside the spread of the logged returns.
"""

from collections.abc import Iterator

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.fits import outliving_concerns
from ope.diagnostics.weights import ess_concerns
from ope.errors import listed
from ope.estimators.evidence import (
    MemoryEvidence,
    Reproduction,
    ResampledFits,
    RolloutEvidence,
    SecondOpinion,
)
from ope.estimators.problem import Problem
from ope.learners.support import share_of_unsurrounded_actions
from ope.logs.cache import cached
from ope.spaces import Array

_LOG_THE_REST = "Log the rest of the state, such as rates of change, or stack recent observations."


def resampling_concerns(fits: ResampledFits) -> Iterator[Concern]:
    if fits.count < 2:
        yield Concern(
            Level.CAUTION,
            "The learner was fitted once, so the interval leaves out the error of fitting. Give "
            "it n_resamples of 5 or more.",
        )


def support_concerns(evidence: RolloutEvidence, problem: Problem) -> Iterator[Concern]:
    level = _graded(evidence.far_states, thresholds.OFF_THE_LOG)
    if level:
        yield Concern(
            level,
            f"The target spends {evidence.far_states:.0%} of its steps in states unlike any in the "
            "log, where the fit can only guess. Log a policy that goes where the target does.",
        )
    yield from _untried_action_concerns(evidence.untried_actions, problem)
    n_episodes = len(problem.episodes)
    if evidence.fit_share > thresholds.FITS_MATTER and evidence.ess < problem.sampling.ess:
        yield from ess_concerns(evidence.ess, n_episodes, " where the target goes")
    else:
        yield from ess_concerns(problem.sampling.ess, n_episodes)
    for concern in outliving_concerns(evidence.outliving, problem):
        is_most = evidence.outliving > thresholds.OUTLIVING_UNRELIABLE
        yield concern._replace(level=Level.UNRELIABLE) if is_most else concern


@cached
def surround_concerns(problem: Problem) -> tuple[Concern, ...]:
    """For fits with no rollouts, where no weights can show continuous actions to be supported."""
    if problem.has_ratios or problem.episodes.kinds[0] == "discrete":
        return ()
    shares = share_of_unsurrounded_actions(
        problem.transitions, problem.target_policy.logged_visits()
    )
    return tuple(_untried_action_concerns(shares, problem))


def reproduction_concerns(evidence: Reproduction, problem: Problem) -> Iterator[Concern]:
    level = _level_of_error(evidence.excess, problem)
    if level:
        yield Concern(
            level,
            f"Run in the model, the logging policy earns {evidence.simulated_value:.4g}, where it "
            f"really earned {evidence.logged_value:.4g}. The model misses something that matters, "
            "such as a sudden event or a rare large reward. Log more episodes that show it.",
        )


def disagreement_concerns(opinion: SecondOpinion, problem: Problem) -> Iterator[Concern]:
    noise = np.sqrt(opinion.own_variance + opinion.variance)
    level = _level_of_error(opinion.gap, problem, _agreed_gain(opinion, problem))
    if level and abs(opinion.gap) > thresholds.OPINION_ERRORS * noise:
        yield Concern(
            level,
            f"{opinion.name}, which fails in other ways, gives {opinion.value:.4g}. At least one "
            "of the two fits is wrong. Log more episodes, or a policy closer to the target.",
        )


def lack_of_agreement(opinion: SecondOpinion, problem: Problem) -> Concern | None:
    """A doubt that a sound importance sampling estimate can lift."""
    noise = np.sqrt(opinion.own_variance + opinion.variance)
    if np.isfinite(opinion.value) and not _level_of_error(noise, problem):
        return None
    return Concern(
        Level.CAUTION,
        f"Nothing confirms it: comparisons with {opinion.name} and with the weights are too noisy "
        "to show an error. Log more episodes, or a policy closer to the target.",
    )


def memory_concerns(evidence: MemoryEvidence, problem: Problem) -> Iterator[Concern]:
    memory = evidence.memory

    def names(which: Array) -> str:
        return listed((memory.names[y] for y in np.flatnonzero(which)), 3)

    # A discrete outcome cannot be corrected, so its effect on the value is not known.
    hidden = memory.explained > thresholds.MEMORY.unreliable
    unmeasured = ~memory.correctable & (memory.explained > thresholds.MEMORY.caution)
    level = _level_of_error(evidence.shift, problem)
    if hidden.any() or unmeasured.any():
        yield Concern(
            Level.UNRELIABLE if hidden.any() else Level.CAUTION,
            f"Earlier steps help to predict {names(hidden | unmeasured)}, so the logged state is "
            f"not Markov and a fit to it is biased. {_LOG_THE_REST}",
            max(abs(evidence.shift), _rough_bias(memory.explained * unmeasured, problem)),
        )
    elif level:
        yield Concern(
            level,
            f"Earlier steps help to predict {names(memory.corrected)}, and move the value by about "
            f"{evidence.shift:.2g}, so the logged state may not be Markov. {_LOG_THE_REST}",
            abs(evidence.shift),
        )
    confounded = memory.confounded > thresholds.MEMORY.caution
    if confounded.any():
        is_gross = memory.confounded.max() > thresholds.MEMORY.unreliable
        yield Concern(
            Level.BIASED if is_gross else Level.CAUTION,
            f"The behavior's probabilities help to predict {names(confounded)}, so it saw "
            "something that the log lacks. Log that too, or use an importance sampling estimator.",
            _rough_bias(memory.confounded, problem),
        )


def _rough_bias(shares: Array, problem: Problem) -> float:
    """Where no rollout measures it: as if the largest of (Y,) shares were one of the return's."""
    return float(np.sqrt(shares.max())) * problem.logged_spread


def _untried_action_concerns(shares: Array, problem: Problem) -> Iterator[Concern]:
    """From (D,) shares of the target's steps."""
    is_discrete = problem.episodes.kinds[0] == "discrete"
    limits = thresholds.UNTRIED_DISCRETE if is_discrete else thresholds.OFF_THE_LOG
    level = _graded(shares.max(), limits)
    if level:
        factors = problem.episodes.factors
        whose = f" for {factors[shares.argmax()]!r}" if len(factors) > 1 else ""
        yield Concern(
            level,
            f"The logged actions do not surround the target's: in {shares.max():.1%} of its steps, "
            f"its choice{whose} is one that the behavior hardly ever makes in such a state. Log "
            "with more exploration.",
        )


def _agreed_gain(opinion: SecondOpinion, problem: Problem) -> float:
    """How far the target is from the logging policy, by whichever estimate says less."""
    logged_value = problem.sampling.mean(problem.logged_returns)
    gains = opinion.value + np.array([0, opinion.gap]) - logged_value
    return float(np.abs(gains).min()) if gains.prod() > 0 else 0.0


def _level_of_error(error: float, problem: Problem, gain: float = 0.0) -> Level:
    """Beside the spread of the logged returns, and any gain over them that is not in doubt."""
    returns = problem.logged_returns
    spread = np.hypot(problem.logged_spread, gain)
    spread += thresholds.MODEL_PRECISION * np.abs(returns).max()
    return _graded(abs(error) / (spread + thresholds.NEGLIGIBLE), thresholds.MODEL_ERROR)


def _graded(measure: float, limits: thresholds.Limits) -> Level:
    if measure > limits.unreliable:
        return Level.UNRELIABLE
    return Level.CAUTION if measure > limits.caution else Level.OK
