"""What one more variable tells of a table's errors, on episodes that its effect was not fitted to.

Axes: R rows, Y functions of a child.
"""

from typing import NamedTuple

import numpy as np

from ope.spaces import Array
from ope.structure.tables import TINY, Table
from ope.structure.variables import Variable

_FOLDS = 5
# A group's effect is shrunk as if it had so many more rows with none.
_PRIOR_ROWS = 5
# With more pairs of a cell and a level for each row, an effect is taken to be alike in all cells.
_MAX_GROUPS_PER_ROW = 4


class Gain(NamedTuple):
    share: float  # of the squared error that is predicted
    z: float  # in standard errors


def rough_share(errors: Array, table: Table, candidate: Variable) -> float:
    """A quick guide to the largest `held_out_gain` in (Y, R) errors, for ranking candidates."""
    best = 0.0
    for groups in _groupings(table, candidate):
        counts = np.bincount(groups) + _PRIOR_ROWS
        for own in errors:
            squares = own * own
            products = np.bincount(groups, own) ** 2 - np.bincount(groups, squares)
            best = max(best, float(np.sum(products / counts) / (squares.sum() + TINY)))
    return best


def held_out_gain(errors: Array, table: Table, candidate: Variable, subjects: Array) -> Gain:
    """For (R,) errors with mean 0 in each cell, and each row's subject."""
    effect = calibrated(held_out_effects(errors, table, candidate, subjects), errors)
    by_subject = np.bincount(subjects, effect * errors)
    total = by_subject.sum()
    spread = np.sqrt(by_subject.var() * len(by_subject))
    return Gain(float(total / (errors @ errors + TINY)), float(total / (spread + TINY)))


def held_out_effects(
    errors: Array, table: Table, candidate: Variable, subjects: Array
) -> list[Array]:
    """(R,) each: the effect of the row's level, in all cells and in its own, by other subjects."""
    folds = subjects % _FOLDS
    effects: list[Array] = []
    for groups in _groupings(table, candidate):
        sums, counts = _of_other_folds(errors, groups, folds)
        if effects:  # within a cell, whose other folds need not have mean 0
            cell_sums, cell_counts = _of_other_folds(errors, table.cells, folds)
            sums = sums - counts * cell_sums / np.maximum(cell_counts, 1)
        effects.append(sums / (counts + _PRIOR_ROWS))
    effects[0] = table.demeaned(effects[0])
    return effects


def calibrated(effects: list[Array], errors: Array) -> Array:
    """(R,) the sum of (R,) effects, with weights of 0 or more, that best predicts the errors."""
    from scipy.optimize import nnls

    sizes = np.linalg.norm(effects, axis=1)
    scale = np.linalg.norm(errors)
    if not scale > 0 or not sizes.any():
        return np.zeros(len(errors))
    columns = (np.array(effects)[sizes > 0] / sizes[sizes > 0, None]).T
    return np.asarray(scale * columns @ nnls(columns, errors / scale)[0])


def _groupings(table: Table, candidate: Variable) -> list[Array]:
    """(R,) each row's level; and its pair of a cell and a level, unless those are too many."""
    if table.n_cells * candidate.size > _MAX_GROUPS_PER_ROW * len(table.cells):
        return [candidate.codes]
    return [candidate.codes, table.cells * candidate.size + candidate.codes]


def _of_other_folds(values: Array, groups: Array, folds: Array) -> tuple[Array, Array]:
    """(R,) the sum and the number of the values in each row's group, outside its own fold."""
    own = groups * _FOLDS + folds
    sums = np.bincount(groups, values)[groups] - np.bincount(own, values)[own]
    return sums, np.bincount(groups)[groups] - np.bincount(own)[own]
