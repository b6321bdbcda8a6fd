"""Tallying many candidates at once gives what adding up the rows of each one does."""

import numpy as np
import pytest

from ope.structure.tallies import Grouped, Pair, tallies
from ope.structure.variables import Variable


@pytest.mark.parametrize("n_summands", [0, 2])
@pytest.mark.parametrize(
    ("n_rows", "n_groups"),
    [
        pytest.param(50, 3, id="one pass"),
        pytest.param(9000, 3, id="a short last pass"),
        pytest.param(40_000, 3, id="a pass for each"),
        pytest.param(50, 4000, id="several batches"),
    ],
)
def test_each_candidate_gets_the_totals_of_its_own_rows(n_rows, n_groups, n_summands):
    rng = np.random.default_rng(0)
    summands = list(rng.normal(size=(n_summands, n_rows)))
    rows = Grouped(rng.integers(n_groups, size=n_rows), n_groups, summands)
    candidates = [Variable(rng.integers(5, size=n_rows), 5) for _ in range(6)]
    pairs = []
    for _ in range(5):
        first, second = rng.integers([[4], [3]], size=(2, n_rows), dtype=np.uint8)
        k = len(candidates)
        pairs.append(Pair(joint=k + 1, first=k + 2, second=k))
        candidates += [Variable(second, 3), Variable(3 * first + second, 12), Variable(first, 4)]

    found = {}
    for positions, totals in tallies(rows, candidates, pairs):
        found |= {k: totals[..., i] for i, k in enumerate(positions)}

    for k, candidate in enumerate(candidates):
        expected = np.zeros((1 + n_summands, n_groups, candidate.size))
        for total, values in zip(expected, [1.0, *summands], strict=True):
            np.add.at(total, (rows.groups, candidate.codes), values)
        np.testing.assert_allclose(found[k], expected, atol=1e-9)
