"""The door: check what users pass to `evaluate` and its kin, and make a `Problem` of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ope.api.estimators import checked_estimators
from ope.errors import InputError, MissingData, show, suggest
from ope.estimators.problem import Problem
from ope.estimators.protocol import Estimator
from ope.learners.behavior import with_fitted_behavior
from ope.logs.arrays import Group
from ope.logs.cache import forget_if_edited
from ope.logs.episodes import Episodes
from ope.logs.scoring import fitted_to, suited_to_log
from ope.policies.adapt import as_policy
from ope.policies.protocol import Policy
from ope.structure.edges import Edges, parse

INTERVALS = ("t", "bootstrap")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `evaluate`, which describes them. `make_problem` fits them to a log."""

    gamma: float = 1.0
    estimators: Sequence[str | Estimator] | None = None
    groups: Sequence[Sequence[str | int]] | None = None
    structure: Mapping[str, Sequence[str]] | None = None
    confidence: float = 0.95
    interval: str = "t"
    by: str | None = None
    factor_gains: bool | Sequence[str | int] = False
    fit_behavior: bool = False
    regressor: Any = None
    device: str = "cpu"
    seed: int | None = 0
    load_options: Mapping[str, Any] | None = None
    n_jobs: int | None = None
    client: Any = None

    def __post_init__(self) -> None:
        check_interval(self.confidence, self.interval)
        if self.estimators is not None:
            object.__setattr__(self, "estimators", checked_estimators(self.estimators))
        check_gamma(self.gamma)
        seed, regressor = self.seed, self.regressor
        if not (seed is None or (isinstance(seed, Integral) and int(seed) >= 0)):
            raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.")
        is_regressor = hasattr(regressor, "fit") and hasattr(regressor, "predict")
        if regressor is not None and not is_regressor:
            raise InputError(f"regressor is {regressor!r}. Give a scikit-learn regressor.")
        check_device(self.device)
        if not isinstance(self.by, str | None):
            raise InputError(
                f"by is {show(self.by)}. Give the name of one column, as in by='site'."
            )
        if not isinstance(self.factor_gains, bool):
            if not _is_list(self.factor_gains):
                raise InputError(
                    f"factor_gains is {self.factor_gains!r}. Give True, or a list of factors."
                )
            object.__setattr__(self, "factor_gains", tuple(self.factor_gains))

    @property
    def needs_whole_log(self) -> bool:
        """Whether a log on disk must be loaded, and cannot be read in blocks."""
        splits = self.by is not None or bool(self.factor_gains)
        return splits or self.fit_behavior or self.interval == "bootstrap"


def make_problem(episodes: Episodes, policy: Any, options: Options) -> Problem:
    """For a log that is fresh, or has been through `check_episodes` during this call."""
    log, target = matched(episodes, policy)
    if target is None and log.target is None:
        raise InputError(
            "No policy was given, and the log has no 'target_prob' column. Pass the policy to "
            "evaluate, or add its probability of each logged action."
        )
    groups = checked_groups(options.groups, log.factors)
    structure = declared_edges(log, options.structure)
    if options.fit_behavior:
        log = with_fitted_behavior(log, options.seed)
    gamma = float(options.gamma)
    return Problem(
        log, target, gamma, groups, structure, options.seed, options.regressor, options.device
    )


def matched(episodes: Episodes, policy: Any) -> tuple[Episodes, Policy | None]:
    """The log and the policy, each in the other's terms."""
    if policy is None:
        return episodes, None
    target = suited_to_log(as_policy(policy), episodes)
    return fitted_to(episodes, target), target


def check_episodes(episodes: Any) -> None:
    """Call this once for each log that a user passes. It also drops caches that edits outdated."""
    if not isinstance(episodes, Episodes):
        raise InputError(
            f"episodes is a {type(episodes).__name__}, not Episodes. Read a file with ope.load, "
            "or a DataFrame with ope.Episodes.from_frame."
        )
    if not len(episodes):
        raise InputError("The log has no episodes. Select at least one.")
    forget_if_edited(episodes)


def check_gamma(gamma: Any) -> None:
    if not (isinstance(gamma, Real) and 0 <= float(gamma) <= 1):
        raise InputError(f"gamma is {gamma!r}. Give a discount from 0 to 1.")


def check_device(device: Any) -> None:
    if device == "cpu":
        return
    try:
        import torch

        torch.zeros(1, device=device).cpu()
    except Exception as error:  # each backend fails in its own way
        why = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"device is {device!r}, which torch cannot use ({why}). Give one such as 'cuda', or "
            "leave it out to use the CPU."
        ) from error


def check_interval(confidence: Any, interval: Any) -> None:
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise InputError(f"confidence is {confidence!r}. Give a level between 0 and 1, as in 0.95.")
    if interval not in INTERVALS:
        raise InputError(f"interval is {interval!r}. Choose 't' or 'bootstrap'.")


def declared_edges(log: Episodes, structure: Any) -> Edges | None:
    """The user's structure, else the one stored with the log."""
    if structure is None:
        structure = log.structure
    return None if structure is None else parse(structure, log.factors)


def checked_groups(groups: Any, factors: tuple[str, ...]) -> tuple[Group, ...]:
    """Groups by position. A factor that is in none becomes a group of its own."""
    if groups is None:
        groups = []
    elif not _is_list(groups):
        groups = [groups]  # to be refused below, as an entry that is no list
    checked: list[Group] = []
    placed: set[int] = set()
    for group in groups:
        members = [_position(factor, factors) for factor in group] if _is_list(group) else []
        if not members:
            raise InputError(
                f"groups has the entry {group!r}. Give a list of lists of factors, as in "
                f"groups=[{list(factors[:2])}]."
            )
        for d in members:
            if d in placed:
                raise InputError(f"groups names {factors[d]!r} twice. Put it in one group only.")
            placed.add(d)
        checked.append(tuple(sorted(members)))
    checked += [(d,) for d in range(len(factors)) if d not in placed]
    return tuple(sorted(checked))


def factors_to_change(asked: bool | Sequence[str | int], problem: Problem) -> Group:
    """The positions of the factors whose gains are wanted."""
    if not asked:
        return ()
    log = problem.episodes
    try:
        _ = problem.ratios
    except MissingData as error:
        raise MissingData(f"factor_gains cannot be computed. {error}") from None
    if isinstance(asked, bool):
        return tuple(range(len(log.factors)))
    return tuple(sorted({_position(factor, log.factors, "factor_gains") for factor in asked}))


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _position(factor: Any, factors: tuple[str, ...], option: str = "groups") -> int:
    if isinstance(factor, Integral) and 0 <= int(factor) < len(factors):
        return int(factor)
    if isinstance(factor, str) and factor in factors:
        return factors.index(factor)
    raise InputError(
        f"{option} names the factor {factor!r}.{suggest(str(factor), factors)} The log has "
        f"{list(factors)}, at positions 0 to {len(factors) - 1}."
    )
