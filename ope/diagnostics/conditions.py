"""The conditions under which a reward needs only some factors' weights, put into sentences."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ope.diagnostics.concerns import Concern, Level
from ope.errors import listed
from ope.estimators.evidence import Decomposition
from ope.estimators.problem import Problem
from ope.logs.arrays import Group
from ope.logs.episodes import Episodes
from ope.logs.rewards import remainder_of
from ope.spaces import Array
from ope.structure.behavior import correlated_pairs
from ope.structure.edges import TERMINATED, Edge, unparse
from ope.structure.graph import DependencyGraph, logged_reads
from ope.structure.learn import is_too_wide
from ope.structure.reads import group_reads_only_its_own
from ope.structure.variables import Key

# An estimate gives at most so many violations as its reasons. `StructureCheck` has them all.
_MAX_VIOLATIONS = 4
_BEHAVIOR_BIASES_PI = Concern(
    Level.BIASED,
    "The behavior reads more than each factor's own abstraction, which biases PI beyond one step. "
    "Use PDWIS or Model.",
)


@dataclass(frozen=True, eq=False)
class StructureCheck:
    """Whether decomposing by factor is valid for a log and a target, and what would be.

    Attributes:
        ok: every condition holds for each factor on its own, and the log is large enough to tell.
        findings: what does not hold, in plain sentences.
        groups: the finest groups of factors for which the `Dec` estimators are valid.
        lags: (D, D) the fewest steps in which factor j's sub-action can influence factor k's
            reward, at [k, j]; inf if it never can.
        structure: each column's parents, declared or learned, in the form that `structure=` takes.
        conclusive: False if the log is too small to tell, and no structure was declared.
    """

    factors: tuple[str, ...]
    ok: bool
    findings: tuple[str, ...]
    groups: list[list[str]]
    lags: Array = field(repr=False)
    structure: dict[str, list[str]] = field(repr=False)
    conclusive: bool

    def __str__(self) -> str:
        if self.ok:
            return "No condition for decomposing by factor is contradicted."
        lines = [f"- {finding}" for finding in self.findings]
        return "\n".join([*lines, f"The finest valid groups are {self.groups}."])


def check_structure(graph: DependencyGraph) -> StructureCheck:
    log = graph.log
    doubts = list(_doubts(graph))
    violations = [*_violations(graph, _singles(log)), *doubts]
    return StructureCheck(
        factors=log.factors,
        ok=not violations,
        findings=(*violations, *contradictions(graph), *_correlations(graph)),
        groups=groups_by_name(log, graph.groups),
        lags=graph.lags,
        structure=unparse(graph.environment_edges, log.factors),
        conclusive=not doubts,
    )


def decomposition_concerns(evidence: Decomposition, problem: Problem) -> Iterator[Concern]:
    """What speaks against splitting the problem as a scope does."""
    log, scope, groups = problem.episodes, evidence.scope, problem.groups
    if evidence.weighted and scope != "Dec":
        yield from _hidden_correlation(log)
    elif evidence.weighted and any(len(group) > 1 for group in groups):
        yield from _hidden_correlation(log, groups)

    if scope == "Dec" and len(groups) > 1:
        yield from _against_groups(problem.graph, groups)
    elif scope == "Graph":
        yield from (Concern(Level.CAUTION, doubt) for doubt in _doubts(problem.graph))
    elif scope == "PI":
        if len(log.factors) > 1:
            yield from _against_groups(problem.graph, _singles(log))
        if problem.horizon > 1 and _behavior_reads_other_factors(log):
            yield _BEHAVIOR_BIASES_PI


def contradictions(graph: DependencyGraph) -> Iterator[str]:
    """The dependencies that the log shows, and the declared structure denies."""
    if graph.declared is not None:
        for sentence in _edge_sentences(graph.log, graph.learned.found):
            yield f"The log contradicts the declared structure. {sentence}"


def groups_by_name(log: Episodes, groups: Sequence[Group]) -> list[list[str]]:
    return [_factor_names(log, group) for group in groups]


def _against_groups(graph: DependencyGraph, groups: tuple[Group, ...]) -> Iterator[Concern]:
    """What speaks against giving each group's reward its own weight alone."""
    log = graph.log
    violations = _violations(graph, groups)[:_MAX_VIOLATIONS]
    if violations:
        violations[0] += f" Decomposing is therefore biased: use {_remedies(graph)} or Model."
    yield from (Concern(Level.BIASED, violation) for violation in violations)
    yield from (Concern(Level.CAUTION, doubt) for doubt in _doubts(graph))
    if graph.target is None or graph.target.is_product:
        return
    for group in groups:
        joint = graph.target.groups.get(group)
        if joint is not None and not group_reads_only_its_own(log, group, joint):
            reason = f"The target's joint choice of {_quoted(log, group)} reads other factors."
            yield Concern(Level.BIASED, reason)


def _remedies(graph: DependencyGraph) -> str:
    estimator = "PDWIS" if graph.log.sub_rewards is None else "GraphPDWIS"
    if len(graph.groups) == 1:
        return estimator
    return f"groups={groups_by_name(graph.log, graph.groups)}, {estimator}"


def _doubts(graph: DependencyGraph) -> Iterator[str]:
    if graph.learned.doubt and graph.declared is None and len(graph.log.factors) > 1:
        fault, remedy = "small", "Log more, or declare the structure."
        if is_too_wide(graph.log):
            fault, remedy = "wide", "Declare the structure."
        yield (
            f"The log is too {fault} to tell whether the factors influence each other: "
            f"{graph.learned.doubt}. {remedy}"
        )


def _violations(graph: DependencyGraph, groups: tuple[Group, ...]) -> list[str]:
    return [*_omitted_reward(graph.log, groups), *_crossings(graph, groups)]


def _omitted_reward(log: Episodes, groups: tuple[Group, ...]) -> Iterator[str]:
    remainder = remainder_of(log, groups)
    if remainder is not None:
        yield (
            "Part of the reward belongs to no factor: this remainder averages "
            f"{remainder.sum() / len(log):.3g} per logged episode, and is left out."
        )


def _crossings(graph: DependencyGraph, groups: Sequence[Group]) -> Iterator[str]:
    """Sentences for the edges between groups, if any lets an action reach another's reward."""
    log = graph.log
    group_of = np.empty(len(log.factors), int)
    for index, group in enumerate(groups):
        group_of[list(group)] = index
    in_different_groups = group_of[:, None] != group_of
    if not (graph.linked & in_different_groups).any():
        return

    beyond = graph.target_parents.beyond
    if beyond:
        what = "the log's abstractions, as it has none"
        if log.abstractions:
            what = "its own abstraction"
        yield f"The target's choice of {_quoted(log, beyond)} reads more than {what}."

    def crosses(edge: Edge) -> bool:
        child, parent = edge
        if child == TERMINATED:
            return True
        return child.factor >= 0 and bool(in_different_groups[child.factor, parent.factor])

    edges = graph.environment_edges | graph.target_parents.edges
    yield from _edge_sentences(log, filter(crosses, edges))


def _correlations(graph: DependencyGraph) -> Iterator[str]:
    for role, probs in (("behavior", graph.log.behavior), ("target", graph.target)):
        if probs is not None and probs.factors is not None and not probs.is_product:
            yield (
                f"The {role} correlates its sub-actions: its joint probability is not the "
                "product of its marginals, so a group needs probabilities of its own."
            )
    yield from (concern.reason for concern in _hidden_correlation(graph.log))


def _hidden_correlation(log: Episodes, groups: Sequence[Group] | None = None) -> Iterator[Concern]:
    """Against multiplying the marginals of correlated factors: of any, or of those in one group."""
    if len(log.factors) == 1 or log.behavior is None or not log.behavior.is_product:
        return
    pairs = []
    for j, k in correlated_pairs(log):
        if groups is None or any(j in group and k in group for group in groups):
            pairs.append(f"{log.factors[j]!r} with {log.factors[k]!r}")
    if pairs:
        yield Concern(
            Level.BIASED,
            f"The behavior's sub-actions are correlated ({listed(pairs)}), so their joint "
            "probability is not the product of their marginals. Log it as 'behavior_prob'.",
        )


def _behavior_reads_other_factors(log: Episodes) -> bool:
    parents = logged_reads(log, "behavior")
    return bool(parents.beyond) or any(e.child.factor != e.parent.factor for e in parents.edges)


def _edge_sentences(log: Episodes, edges: Iterable[Edge]) -> Iterator[str]:
    """One sentence for each child, which names all its parents."""
    parents_of: dict[Key, list[Key]] = defaultdict(list)
    for child, parent in sorted(edges):
        parents_of[child].append(parent)
    for child, parents in parents_of.items():
        what = _parent_phrase(log, parents)
        if child == TERMINATED:
            yield f"Termination depends on {what}, so one factor can end another's episode."
        elif child.role == "action":
            yield f"The target's choice of {_quoted(log, [child.factor])} reads {what}."
        else:
            yield f"The {child.role} of {_quoted(log, [child.factor])} depends on {what}."


def _parent_phrase(log: Episodes, parents: Iterable[Key]) -> str:
    """Such as "the abstraction of 'a' and 'b' and the action of 'a'"."""
    factors_by_role: dict[str, list[int]] = defaultdict(list)
    for parent in parents:
        factors_by_role[parent.role].append(parent.factor)
    phrases = [f"the {role} of {_quoted(log, ds)}" for role, ds in factors_by_role.items()]
    return " and ".join(phrases)


def _singles(log: Episodes) -> tuple[Group, ...]:
    return tuple((d,) for d in range(len(log.factors)))


def _quoted(log: Episodes, factors: Iterable[int]) -> str:
    return listed(map(repr, _factor_names(log, factors)))


def _factor_names(log: Episodes, factors: Iterable[int]) -> list[str]:
    return [log.factors[d] for d in sorted(factors)]
