"""Pick among K policies, with statements that hold for all of them at once.

Each statement compares several pairs. Its threshold is a quantile of their largest t statistic,
drawn from the estimates' joint normal distribution: the Gaussian multiplier bootstrap. That gives
Dunnett's comparisons with a control, and Hsu's with the best. Each of the two may err with half
the chance that the confidence leaves. Axes: B draws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ope.api.decisions.pairs import Pair, Side
from ope.diagnostics import thresholds
from ope.spaces import Array

_DRAWS = 20_000
# A quantile needs so many draws beyond it. With fewer, Bonferroni's bound takes its place.
_MIN_TAIL_DRAWS = 50
# The episodes that would settle a gap are enough to show it with this chance.
_POWER = 0.8
# A gap that would take this many times the log is as good as none.
_MAX_GROWTH = 1000


@dataclass(frozen=True)
class Picks:
    """Policies' names, from the highest estimate down."""

    better_than_logged: tuple[str, ...]
    worse_than_logged: tuple[str, ...]
    contenders: tuple[str, ...]
    # The logs of this size that would settle what is open: 1 if nothing is, and inf if none would.
    growth: float


def pick(targets: Sequence[Side], logged: Side, seed: int | None) -> Picks:
    """`targets` come from the highest estimate down. An unreliable one neither wins nor loses."""
    usable = [side for side in targets if side.verdict != "unreliable"]
    errors = _Errors([*usable, logged], seed)
    level = errors.level(logged, usable)
    gains = [Pair(side, logged) for side in usable]
    better = [gain.first for gain in gains if gain.value > gain.margins(level).below]
    worse = [gain.first for gain in gains if -gain.value > gain.margins(level).above]

    beaten = []
    growth = 1.0
    for position, side in enumerate(usable[1:], start=1):
        own_level = errors.level(side, usable)
        leads = [Pair(ahead, side) for ahead in usable[:position]]
        if any(lead.value > lead.margins(own_level).below for lead in leads):
            beaten.append(side)
        else:
            growth = max(growth, _growth_to_settle(leads[0], own_level))
    if usable and not better and len(worse) < len(usable):
        # Whether to change at all comes before the choice of what to change to.
        growth = _growth_to_leave_logged(gains, worse, level)
    elif len(worse) == len(usable):
        growth = 1.0
    return Picks(
        better_than_logged=tuple(side.name for side in better),
        worse_than_logged=tuple(side.name for side in worse),
        contenders=tuple(side.name for side in targets if side not in beaten),
        growth=growth,
    )


def _growth_to_leave_logged(gains: list[Pair], worse: list[Side], level: float) -> float:
    """To show that some policy is better than the logging one, or else that all are worse."""
    ahead = [gain for gain in gains if gain.value > 0]
    if ahead:
        return min(_growth_to_settle(gain, level) for gain in ahead)
    losses = [Pair(gain.second, gain.first) for gain in gains if gain.first not in worse]
    return max(_growth_to_settle(loss, level) for loss in losses)


def _growth_to_settle(lead: Pair, level: float) -> float:
    """By how many times the log must grow to show a lead that is as large as it looks."""
    room = lead.value - lead.excess.below
    noise = lead.margins(level).below - lead.excess.below + ndtri(_POWER) * lead.stderr
    if not room * math.sqrt(_MAX_GROWTH) > noise:
        return math.inf
    return float((noise / room) ** 2)


@dataclass(frozen=True, eq=False)
class _Errors:
    """The joint distribution of K estimates' errors."""

    sides: list[Side]
    seed: int | None

    def level(self, reference: Side, others: Sequence[Side]) -> float:
        """The confidence that each other's difference from the reference needs on its own."""
        others = [side for side in others if side is not reference]
        tail = (1 - reference.confidence) / 2
        bonferroni = tail / max(len(others), 1)
        if len(others) < 2 or self.covariance is None or tail * _DRAWS < _MIN_TAIL_DRAWS:
            return 1 - 2 * bonferroni

        r = self.sides.index(reference)
        rest = np.array([self.sides.index(side) for side in others])
        own = np.diag(self.covariance)
        variances = own[rest] + own[r] - 2 * self.covariance[rest, r]
        differ = variances > thresholds.NEGLIGIBLE * own.max()
        t = (self.draws[:, rest[differ]] - self.draws[:, [r]]) / np.sqrt(variances[differ])
        threshold = np.quantile(t.max(axis=1, initial=0), 1 - tail)
        return 1 - 2 * float(np.clip(ndtr(-threshold), bonferroni, tail))

    @cached_property
    def covariance(self) -> Array | None:
        """(K, K), or None if any of the estimates cannot be paired."""
        influences = [side.influence for side in self.sides if side.influence is not None]
        if len(influences) < len(self.sides):
            return None
        covariance = np.empty((len(self.sides), len(self.sides)))
        for i, a in enumerate(self.sides):
            for j, b in enumerate(self.sides[: i + 1]):
                extra = a.extra_variance if i == j else a.shared_variance(b)
                covariance[i, j] = covariance[j, i] = influences[i] @ influences[j] + extra
        return covariance if np.isfinite(covariance).all() else None

    @cached_property
    def draws(self) -> Array:
        """(B, K)"""
        assert self.covariance is not None
        variances, directions = np.linalg.eigh(self.covariance)
        normal = np.random.default_rng(self.seed).standard_normal((_DRAWS, len(variances)))
        return np.asarray((normal * np.sqrt(variances.clip(0))) @ directions.T)
