"""How much the target favors each logged combination of choices, and what lies beyond them all.

A combination's *favor* is the sum of its choices' log-ratios. Axes: R logged combinations, which
are steps or whole episodes, and M combinations drawn as the target would.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ope.diagnostics import thresholds
from ope.estimators.tails import top
from ope.spaces import Array

# Enough draws to know a share of 2% to a tenth of itself, and enough rows to draw them from.
_DRAWS = 4000
_MAX_ROWS = 20_000
# The sizes of the tiers that are looked at.
_TIER_SIZES = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# Favors closer than this are ties: their probabilities may only have been rounded.
_TIE = 1e-3


class Tier(NamedTuple):
    """The combinations that are favored beyond some level."""

    rows: Array  # those that the log has
    mass: float  # the target's probability of them all, logged or not


@dataclass(frozen=True, eq=False)
class Favor:
    logged: Array  # (R,)
    drawn: Array  # (M,)
    counts: Array  # (R,) how often each logged one counts; they average 1

    @classmethod
    def of(cls, log_ratios: Iterable[Array], counts: Array, among: Array | None = None) -> "Favor":
        """From the (R,) log-ratios of each choice. Draws are from the rows `among`, or from all.

        The log shows what the target does with one choice, long after it has ceased to show that
        for all at once. So each is drawn on its own, from the rows at their weights.
        """
        rng = np.random.default_rng(0)
        rows = rng.permutation(len(counts) if among is None else among)[:_MAX_ROWS]
        logged, drawn = np.zeros(len(counts)), np.zeros(_DRAWS)
        for column in log_ratios:
            logged += column
            some = column[rows]
            if some.max() == -np.inf:  # the target always does what the log never did
                drawn += np.inf
                continue
            weights = counts[rows] * np.exp(some - some.max())
            drawn += rng.choice(some, _DRAWS, p=weights / weights.sum())
        return cls(logged, drawn, counts / counts.mean())

    @property
    def unseen(self) -> float:
        """The target's probability of combinations of which the log has at most one."""
        return self._beyond(top(self.logged, 2).min()).mass

    def thin_tiers(self) -> Iterator[Tier]:
        """Those that the log has, but far less often than the target would."""
        levels = np.sort(top(self.logged, _TIER_SIZES[-1] + 1))[::-1]
        sizes = {0}
        for size in _TIER_SIZES:
            if size >= len(levels):
                return
            tier = self._beyond(levels[size])
            logged_share = self.counts[tier.rows].sum() / len(self.logged)
            least_mass = max(thresholds.THIN_TIMES * logged_share, thresholds.MIN_FAVORED_MASS)
            if len(tier.rows) not in sizes and tier.mass > least_mass:
                sizes.add(len(tier.rows))
                yield tier

    def _beyond(self, level: float) -> Tier:
        is_beyond = self.logged > level + _TIE
        # The other rows' ratios fall short of 1 by the same mass. That is noisy, but holds too
        # where the choices are tied to each other.
        ratios = self.counts * np.exp(np.where(is_beyond, -np.inf, self.logged))
        noise = thresholds.SUPPORT_ERRORS * ratios.std() / np.sqrt(len(ratios))
        mass = np.fmax(np.mean(self.drawn > level + _TIE), 1 - ratios.mean() - noise)
        return Tier(np.flatnonzero(is_beyond), float(mass))
