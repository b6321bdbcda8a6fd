"""`evaluate`, `compare` and `check`: what users ask of a log and a policy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

from ope.api.comparison import comparison_of, policies_by_name
from ope.api.decisions.answer import RiskOf, answer, with_gain
from ope.api.decisions.columns import subgroups_of
from ope.api.disk import solve_from_disk
from ope.api.options import Options, check_episodes, declared_edges, make_problem, matched
from ope.api.solving import Solution
from ope.diagnostics.conditions import StructureCheck, check_structure
from ope.errors import InputError
from ope.estimators.problem import Problem, Shared
from ope.estimators.protocol import Estimator
from ope.logs.episodes import Episodes
from ope.logs.magnitudes import check_rewards
from ope.logs.streaming.source import Source, open_log
from ope.logs.streaming.workers import Workers
from ope.progress import stage
from ope.results.comparison import Comparison
from ope.results.result import Result
from ope.structure.graph import DependencyGraph
from ope.structure.reads import PolicyParents

Log: TypeAlias = Episodes | str | os.PathLike[str]


def evaluate(
    episodes: Log,
    policy: Any = None,
    *,
    gamma: float = 1.0,
    estimators: Sequence[str | Estimator] | None = None,
    groups: Sequence[Sequence[str | int]] | None = None,
    structure: Mapping[str, Sequence[str]] | None = None,
    confidence: float = 0.95,
    interval: str = "t",
    by: str | None = None,
    factor_gains: bool | Sequence[str | int] = False,
    fit_behavior: bool = False,
    regressor: Any = None,
    device: str = "cpu",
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
        estimators: names, such as "PDIS" or "DecPDWIS", or your own `ope.estimators.Estimator`
            objects. By default, all the built-in ones that suit the log.
        groups: factors, by name or position, that the `Dec` estimators keep together.
        structure: which columns depend on which, in place of the one stored with the log.
        confidence: the level of the intervals.
        interval: "t", or "bootstrap" to resample episodes.
        by: a column that is known at an episode's start. Each of its subgroups is evaluated too.
        factor_gains: True, or some factors: also find the gain from changing each one alone.
        fit_behavior: fit the logging policy's probabilities, for a log that lacks them.
        regressor: a scikit-learn regressor for `DM`, `DR` and `WDR`, in place of ours.
        device: where networks are fitted, if the log calls for them: "cuda" asks for a GPU.
        seed: for networks, rollouts in a fitted model, folds and the bootstrap.
        load_options: for a path, the options of `ope.load`, such as `{"columns": ...}`.
        n_jobs: how many blocks of a Parquet path are worked on at once, as in joblib.
        client: a Dask `Client` whose workers take the blocks instead.

    Raises:
        InputError: for malformed input. A failed check lowers a verdict and never raises.
    """
    options = Options(
        gamma=gamma,
        estimators=estimators,
        groups=groups,
        structure=structure,
        confidence=confidence,
        interval=interval,
        by=by,
        factor_gains=factor_gains,
        fit_behavior=fit_behavior,
        regressor=regressor,
        device=device,
        seed=seed,
        load_options=load_options,
        n_jobs=n_jobs,
        client=client,
    )
    [solution] = solve_each(episodes, [policy], options)
    return solution.result


def compare(
    episodes: Log, policies: Mapping[str, Any] | Sequence[Any], **options: Any
) -> Comparison:
    """Rank policies on one log, and say which beat the logging policy and which could be best.

    Args:
        policies: by name, or in a list.
        options: any keyword of `evaluate`.
    """
    unknown = set(options) - {option.name for option in fields(Options)}
    if unknown:
        raise TypeError(f"compare() got an unexpected keyword argument {min(unknown)!r}")
    by_name = policies_by_name(policies)
    solutions = solve_each(episodes, list(by_name.values()), Options(**options))
    return comparison_of(dict(zip(by_name, solutions, strict=True)))


@stage("checking the structure")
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
    check_episodes(episodes)
    check_rewards(episodes)
    log, target = matched(episodes, policy)
    declared = declared_edges(log, structure)
    if target is None and log.target is None:
        graph = DependencyGraph(log, declared, None, PolicyParents(frozenset()))
    else:
        graph = Problem(log, target, gamma=1.0, groups=(), structure=declared).graph
    return check_structure(graph)


@stage("preparing the log and the policy")
def solve_each(
    episodes: Log | Source, policies: list[Any], options: Options, risk_of: RiskOf | None = None
) -> list[Solution]:
    """A solution for each policy. `risk_of` applies to a log in memory."""
    workers = Workers(options.n_jobs, options.client)
    if isinstance(episodes, str | os.PathLike):
        episodes = open_log(
            episodes, options.load_options or {}, workers, whole=options.needs_whole_log
        )
    elif (options.load_options or workers.asked_for) and not isinstance(episodes, Source):
        raise InputError(
            "load_options, n_jobs and client are for a log on disk. Pass its path in place of the "
            "episodes, or leave them out."
        )
    if isinstance(episodes, Source):
        return [with_gain(solve_from_disk(episodes, one, options, workers)) for one in policies]
    check_episodes(episodes)
    subgroups = None if options.by is None else subgroups_of(episodes, options.by)
    shared = Shared()
    problems = (make_problem(episodes, policy, options) for policy in policies)
    return [
        answer(replace(problem, shared=shared), subgroups, options, risk_of) for problem in problems
    ]
