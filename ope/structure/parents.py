"""The search for a variable's parents: add the most significant, then drop any made redundant."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TypeAlias

import numpy as np

from ope.spaces import Array
from ope.structure.dependence import Residuals, residuals_of, significance
from ope.structure.tables import Parents, Table, TooManyCells
from ope.structure.tallies import Pair
from ope.structure.variables import BITS, Frame, Key, Variable, take

# Variables that are tried together as parents. A state and an action may matter only as a pair.
Option: TypeAlias = tuple[Key, ...]

# No table is made with fewer rows than this for each of its coefficients.
ROWS_PER_COEFFICIENT = 5
# A first table gets bins only if it has this many, to leave rows for parents yet to be found.
_ROWS_PER_BINNED_COEFFICIENT = 50
# Continuous parents are tested in four bins, or in four within each of their present ones.
_TEST_BITS = 2
# After each addition, so many of the runners-up are tried again before all the options are.
_SHORTLIST = 12


@dataclass(frozen=True, eq=False)
class Rows:
    """The S steps that a search learns from, in order."""

    frame: Frame
    episodes: Array  # (S,) the position of each row's episode
    # Each option that was tested so far, as one variable. Every child's search tests the same ones.
    _joints: dict[Option, Variable | None] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.episodes)

    def take(self, rows: Array | slice) -> "Rows":
        return Rows(take(self.frame, rows), self.episodes[rows])

    def adding(self, variables: Frame) -> "Rows":
        """The same rows, with more variables."""
        joints = dict(self._joints) if self.frame.keys().isdisjoint(variables) else {}
        return Rows(self.frame | variables, self.episodes, joints)

    def table(self, parents: Parents) -> Table | None:
        """The parents' table, or None if the rows are too few to fill it."""
        try:
            table = Table.of(self.frame, parents, len(self))
        except TooManyCells:
            return None
        is_filled = table.n_coefficients * ROWS_PER_COEFFICIENT <= len(self)
        return table if is_filled or not parents else None

    def first_table(self, keys: Iterable[Key]) -> Table | None:
        """A table to start a search from, with continuous parents in as many as four bins."""
        keys = list(keys)
        if not all(self.frame[key].is_discrete for key in keys):
            for bits in range(_TEST_BITS, 0, -1):
                table = self.table(dict.fromkeys(keys, bits))
                if table and table.n_coefficients * _ROWS_PER_BINNED_COEFFICIENT <= len(self):
                    return table
        return self.table(dict.fromkeys(keys, 0))

    def significant(
        self, residuals: Sequence[Residuals], options: Sequence[Option], threshold: float
    ) -> dict[Option, float]:
        """The options whose significance passes the threshold, each with it, strongest first."""
        if not residuals:
            return {}
        parents = residuals[0].table.parents
        candidates = {}
        for option in options:
            candidate = self._candidate(option, parents)
            if candidate is not None:
                candidates[option] = candidate
        tested, variables = list(candidates), list(candidates.values())
        found = significance(residuals, variables, self.episodes, threshold, _pairs_among(tested))
        # Options that tell the same differ by rounding alone, and then the earlier one wins.
        ranked = np.argsort(-found.astype(np.float32), kind="stable")
        return {tested[k]: found[k] for k in ranked[found[ranked] > threshold]}

    def _candidate(self, option: Option, parents: Parents) -> Variable | None:
        """What the option would add to these parents, as one discrete variable; None if nothing."""
        if not parents.keys().isdisjoint(option):
            key = option[0]
            return _finer_bins(self.frame[key], parents[key]) if len(option) == 1 else None
        try:
            return self._joints[option]
        except KeyError:
            return self._joints.setdefault(option, _joint([self.frame[key] for key in option]))


def _pairs_among(options: list[Option]) -> list[Pair]:
    """The options of two variables that are both tried alone too."""
    alone = {option[0]: k for k, option in enumerate(options) if len(option) == 1}
    pairs = []
    for k, option in enumerate(options):
        if len(option) == 2:
            first, second = alone.get(option[0]), alone.get(option[1])
            if first is not None and second is not None:
                pairs.append(Pair(k, first, second))
    return pairs


def _joint(variables: list[Variable]) -> Variable | None:
    """One discrete variable for all of these. None if any of them never varies."""
    members = [variable.binned(_TEST_BITS) for variable in variables]
    if any(member.size < 2 for member in members):
        return None
    codes, size = members[0].codes, members[0].size
    for member in members[1:]:
        codes, size = codes * member.size + member.codes, size * member.size
    # It is kept, so it should be small.
    return Variable(codes.astype(np.uint8) if size <= 256 else codes, size)


def _finer_bins(parent: Variable, bits: int) -> Variable | None:
    """Where each row lies within its present bin. None if there are no finer bins."""
    if parent.is_discrete or bits >= BITS:
        return None
    extra_bits = min(_TEST_BITS, BITS - bits)
    n_bins = 1 << extra_bits
    low_bits = parent.binned(bits + extra_bits).codes & (n_bins - 1)
    return Variable(low_bits, n_bins)


@dataclass(frozen=True, eq=False)
class Family:
    """A child's table of parents, and what that leaves unexplained."""

    table: Table
    residuals: list[Residuals]  # empty if the table gives the child exactly
    # Variables that matter too, but for which the rows are too few.
    left_out: set[Key] = field(default_factory=set)

    @property
    def parents(self) -> set[Key]:
        return set(self.table.parents) | self.left_out


def threshold_for(alpha: float, n_tests: int) -> float:
    """The significance that keeps the chance of any false alarm among the tests below `alpha`."""
    return float(np.log(max(n_tests, 1) / alpha))


def find_parents(
    child: Variable,
    rows: Rows,
    start: Table | None,
    options: Sequence[Option],
    threshold: float,
    *,
    mean_only: bool = False,
) -> Family:
    """Extend the `start` table, whose parents stay, by the options that the rows support.

    With `mean_only`, a variable is a parent only if it moves the child's mean.
    """
    start = start or Table.of(rows.frame, {}, len(rows))
    search = _GreedySearch(child, rows, options, threshold, mean_only)
    return search.prune(search.grow(start), keep=start.parents)


@dataclass(frozen=True, eq=False)
class _GreedySearch:
    child: Variable
    rows: Rows
    options: Sequence[Option]
    threshold: float
    mean_only: bool

    def grow(self, table: Table) -> Family:
        """Add the most significant option that the rows can fill, until there is none."""
        residuals = residuals_of(table, self.child, mean_only=self.mean_only)
        # Most options are irrelevant, so all are tried only once a shortlist has nothing to add.
        shortlist: list[Option] = [
            option for option in self.options if len(option) == 1 and option[0] in table.parents
        ]
        while True:
            passed = self.rows.significant(residuals, shortlist or self.options, self.threshold)
            wider = self._first_wider(table, passed)
            if wider is not None:
                table = wider
                residuals = residuals_of(table, self.child, mean_only=self.mean_only)
                shortlist = list(passed)[:_SHORTLIST]
            elif shortlist:
                shortlist = []
            else:
                singles = [option for option in passed if len(option) == 1]
                return Family(table, residuals, left_out=keys_of(singles or passed))

    def prune(self, family: Family, keep: Parents) -> Family:
        """Drop each added parent that the others have made redundant."""
        added = [key for key in family.table.parents if key not in keep]
        if len(added) < 2:
            return family
        # Vague parents, such as totals, are listed last among the options and so are dropped first.
        position = {option[0]: i for i, option in enumerate(self.options) if len(option) == 1}
        for key in sorted(added, key=lambda key: -position.get(key, -1)):
            others = {other: bits for other, bits in family.table.parents.items() if other != key}
            table = Table.of(self.rows.frame, others, len(self.rows))
            residuals = residuals_of(table, self.child, mean_only=self.mean_only)
            if residuals and not family.residuals:
                continue  # an exact table is given up only for another that is exact
            if not self.rows.significant(residuals, [(key,)], self.threshold):
                family = replace(family, table=table, residuals=residuals)
        return family

    def _first_wider(self, table: Table, options: Iterable[Option]) -> Table | None:
        """The table with the first of these options that the rows can fill."""
        for option in options:
            wider = self.rows.table(widened(table.parents, option))
            if wider is not None:
                return wider
        return None


def widened(parents: Parents, option: Option) -> Parents:
    """With the option's variables added, or if they are there, in twice as many bins."""
    return parents | {key: parents.get(key, 0) + 1 for key in option}


def each_alone(keys: Iterable[Key]) -> list[Option]:
    """An option for each variable."""
    return [(key,) for key in keys]


def keys_of(options: Iterable[Option]) -> set[Key]:
    """The variables in any of these options."""
    return set(chain.from_iterable(options))
