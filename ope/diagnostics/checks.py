"""Which checks each estimate gets. Its evidence decides, one kind at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import assert_never

from ope.diagnostics import (
    blanks,
    conditions,
    fits,
    markov,
    probabilities,
    simulations,
    target_memory,
    weights,
)
from ope.diagnostics.combinations import combination_concerns
from ope.diagnostics.concerns import Concern, Level, total_bias
from ope.diagnostics.fitted_behavior import misfit_concerns
from ope.estimators.evidence import (
    Decomposition,
    Evidence,
    Inherited,
    MarkovEvidence,
    MemoryEvidence,
    Reproduction,
    ResampledFits,
    RolloutEvidence,
    SecondOpinion,
    TableModelEvidence,
    ValueFunctionEvidence,
    WeightEvidence,
    WindowEvidence,
)
from ope.estimators.problem import Problem
from ope.estimators.protocol import Assumption, PointEstimate
from ope.learners.evidence import FitEvidence
from ope.policies.protocol import has_memory
from ope.structure.behavior import correlated_pairs

UNKNOWN_BIAS = Concern(
    Level.CAUTION,
    "Its bias is unknown, and no built-in estimate is good enough to confirm it. Log more, or log "
    "a policy closer to the target.",
)


@dataclass(frozen=True, eq=False)
class Checked:
    """An estimate, with what its own evidence shows."""

    point: PointEstimate
    ess: float
    concerns: tuple[Concern, ...] = ()
    notes: tuple[str, ...] = ()
    bias: float = 0.0  # that the notes allow for; the concerns carry their own
    # It stands unless a sound estimate that assumes less agrees with this one.
    unless_confirmed: Concern | None = None


def check_each(points: Mapping[str, PointEstimate], problem: Problem) -> dict[str, Checked]:
    checked = {}
    wrong_means = _wrong_means(points, problem)
    for name, point in points.items():
        evidence = point.evidence or _implied_evidence(point.assumes, points, problem)
        found = list(_concerns_of_all(name, evidence, problem))
        found += combination_concerns(point, problem)
        if _may_use_probabilities(point):
            found = [*probabilities.wrong_behavior(problem.episodes), *found]
            # Weights of its own that show the same need no second sentence.
            own = [one for one in evidence if isinstance(one, WeightEvidence)]
            if not any(list(weights.mean_concerns(one)) for one in own):
                found += wrong_means[_is_decomposed(evidence)]
            for one in own:
                found += weights.variance_concerns(one, point.moments.effective_episodes)
            found += misfit_concerns(problem, _is_decomposed(evidence))
        checked[name] = Checked(
            point,
            ess=_effective_sample_size(evidence, problem.sampling.ess),
            concerns=tuple(concern for concern in found if concern.level > Level.OK),
            notes=tuple(concern.reason for concern in found if concern.level == Level.OK),
            bias=total_bias(concern for concern in found if concern.level == Level.OK),
            unless_confirmed=_unless_confirmed(point.assumes, evidence, problem),
        )
    return checked


def _concerns_of_all(
    name: str, evidence: tuple[Evidence, ...], problem: Problem
) -> Iterator[Concern]:
    fit = next((one for one in evidence if isinstance(one, FitEvidence)), None)
    for one in evidence:
        match one:
            case WeightEvidence():
                yield from weights.weight_concerns(one)
            case Decomposition():
                yield from conditions.decomposition_concerns(one, problem)
            case MarkovEvidence():
                yield from markov.markov_concerns(one.log, problem, fit)
                yield from blanks.blank_concerns(one.log, problem)
                yield from simulations.surround_concerns(problem)
            case WindowEvidence():
                yield markov.window_note(one)
            case FitEvidence():
                yield from fits.coverage_concerns(name, one, problem)
                yield from fits.blending_concerns(one, problem)
            case TableModelEvidence():
                yield from fits.missing_parents(one.dynamics)
                if problem.policy is not None and has_memory(problem.policy):
                    log = one.dynamics.state.encoded.log
                    yield from target_memory.model_concerns(log, problem, fit)
            case ValueFunctionEvidence():
                if one.target_reads_more:
                    yield from _for_target_memory(evidence, problem, fit)
                yield from fits.value_function_concerns(one)
            case ResampledFits():
                yield from simulations.resampling_concerns(one)
            case RolloutEvidence():
                yield from simulations.support_concerns(one, problem)
            case Reproduction():
                yield from simulations.reproduction_concerns(one, problem)
            case SecondOpinion():
                yield from simulations.disagreement_concerns(one, problem)
            case MemoryEvidence():
                yield from simulations.memory_concerns(one, problem)
            case Inherited():
                yield from _concerns_of_all(one.name, one.evidence, problem)
            case _:
                assert_never(one)


def _for_target_memory(
    evidence: tuple[Evidence, ...], problem: Problem, fit: FitEvidence | None
) -> list[Concern]:
    log = next(one.log for one in evidence if isinstance(one, MarkovEvidence))
    is_weighted = any(isinstance(one, Decomposition) and one.weighted for one in evidence)
    return target_memory.value_function_concerns(log, problem, fit, is_weighted)


def _may_use_probabilities(point: PointEstimate) -> bool:
    """The behavior's. An estimate that reports no evidence may have used anything."""
    return not point.evidence or any(
        isinstance(one, WeightEvidence) or (isinstance(one, Decomposition) and one.weighted)
        for one in point.evidence
    )


def _is_decomposed(evidence: tuple[Evidence, ...]) -> bool:
    return any(isinstance(one, Decomposition) and one.scope != "standard" for one in evidence)


def _wrong_means(
    points: Mapping[str, PointEstimate], problem: Problem
) -> dict[bool, list[Concern]]:
    """What the mean weights show of the probabilities, by whether an estimate is decomposed."""

    def shown_by(name: str) -> list[Concern]:
        evidence = points[name].evidence if name in points else ()
        weighted = [one for one in evidence if isinstance(one, WeightEvidence)]
        return list(weights.mean_concerns(weighted[0])) if weighted else []

    joint, by_factor = shown_by("PDWIS"), shown_by("DecPDWIS")
    # The joint probability can be wrong by itself, if it has its own column or is no product.
    if joint and problem.ratios.has_only_marginals and not correlated_pairs(problem.episodes):
        by_factor = by_factor or joint
    return {False: joint or by_factor, True: by_factor}


def _implied_evidence(
    assumes: Assumption, points: Mapping[str, PointEstimate], problem: Problem
) -> tuple[Evidence, ...]:
    """For an estimate that reports no evidence, that of the assumptions which it declares."""
    uses_structure = Assumption.STRUCTURE in assumes
    uses_weights = not assumes & (Assumption.MARKOV_STATE | Assumption.UNKNOWN)
    evidence: list[Evidence] = []
    if uses_structure or uses_weights:
        evidence.append(Decomposition("Dec" if uses_structure else "standard", uses_weights))
    if Assumption.MARKOV_STATE in assumes:
        evidence.append(MarkovEvidence(problem.episodes))
    # Whatever rests on the probabilities can be no better than the weights that they give.
    alike = "DecPDWIS" if uses_structure and "DecPDWIS" in points else "PDWIS"
    if uses_weights and alike in points:
        evidence += [one for one in points[alike].evidence if isinstance(one, WeightEvidence)]
    return tuple(evidence)


def _effective_sample_size(evidence: tuple[Evidence, ...], n_episodes: float) -> float:
    sizes = [
        one.ess
        for one in evidence
        if isinstance(one, WeightEvidence | FitEvidence | RolloutEvidence)
    ]
    return min(sizes, default=n_episodes)


def _unless_confirmed(
    assumes: Assumption, evidence: tuple[Evidence, ...], problem: Problem
) -> Concern | None:
    if Assumption.UNKNOWN in assumes:
        return UNKNOWN_BIAS
    for one in evidence:
        if isinstance(one, MarkovEvidence):  # its earlier steps may explain what the state does not
            doubt = markov.unexplained_behavior(problem.episodes)
            return doubt and markov.unexplained_behavior(one.log)
    for one in evidence:
        if isinstance(one, SecondOpinion):
            return simulations.lack_of_agreement(one, problem)
    return None
