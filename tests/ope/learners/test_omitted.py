"""The bias from omitted variables, against a sum over each of them in turn."""

import numpy as np
import pytest

from ope.learners.dynamics.omitted import MarginalOccupancy
from ope.learners.dynamics.tables import ROW
from ope.learners.evidence import RowInfluence
from ope.logs.sampling import sampling_of
from ope.structure.tables import Table
from ope.structure.variables import Key, Variable, take
from tests.ope.structure.planted import planted_log


def test_each_fit_is_biased_by_the_variables_that_it_omits_in_its_own_rows():
    log = planted_log(0)
    logged = {Key("action", d): Variable(actions, 2) for d, actions in enumerate(log.actions.T)}
    keys = list(logged)
    target_shares = np.array([0.2, 0.8])
    marginals = MarginalOccupancy(logged, np.ones(log.n_steps), dict.fromkeys(keys, target_shares))
    frame = logged | {ROW: Variable(np.arange(log.n_steps), log.n_steps)}

    fits, influences, expected = [], [], 0.0
    for parents, rows in [(keys[:1], slice(None)), (keys[1:], slice(1, None, 2)), (keys, slice(9))]:
        influence = log.actions[rows].sum(axis=1) - 1.5
        table = Table.of_keys(take(frame, rows), parents, len(influence))
        fits.append([table])
        influences.append(RowInfluence(log.row_episodes[rows], influence, influence, influence))
        for key in set(keys) - set(parents):
            codes = logged[key].codes
            ratios = target_shares / (np.bincount(codes) / log.n_steps)
            expected += influence @ table.demeaned(ratios[codes[rows]])

    assert marginals.bias(fits, influences, sampling_of(log)) == pytest.approx(expected, rel=1e-9)
