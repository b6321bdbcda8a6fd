"""The tests of dependence find what was planted, and keep their level where nothing was."""

import numpy as np
import pytest
from scipy import stats

from ope.structure.dependence import _minus_log_p, residuals_of, significance
from ope.structure.tallies import Pair
from ope.structure.variables import Key, Variable, variable
from tests.ope.structure.planted import rows_of

N_ROWS = 2000
ALPHA = 0.05


def p_values(child, parent, candidates, episodes=None, mean_only=False):
    rows = rows_of(episodes, parent=parent)
    residuals = residuals_of(rows.table({Key("parent"): 0}), variable(child), mean_only=mean_only)
    coded = [variable(candidate) for candidate in candidates]
    return np.exp(-significance(residuals, coded, rows.episodes, -np.log(ALPHA)))


def assert_keeps_its_level(p):
    assert np.sum(p < ALPHA) <= stats.binom.ppf(0.999, len(p), ALPHA)


@pytest.mark.parametrize(
    "effect",
    [
        pytest.param(lambda parent, x: 0.2 * x, id="trend"),
        pytest.param(lambda parent, x: 0.5 * np.isin(x, (1, 2)), id="levels with no trend"),
        pytest.param(lambda parent, x: 0.6 * ((parent + x) % 2), id="interaction alone"),
    ],
)
def test_an_effect_on_the_mean_is_found(effect):
    rng = np.random.default_rng(0)
    parent, x = rng.integers(4, size=(2, N_ROWS))
    child = parent + effect(parent, x) + rng.normal(size=N_ROWS)
    assert p_values(child, parent, [x], mean_only=True) < 1e-6


@pytest.mark.parametrize("is_discrete", [False, True])
def test_an_effect_on_the_spread_counts_unless_only_the_mean_matters(is_discrete):
    rng = np.random.default_rng(0)
    parent, x = rng.integers(2, size=(2, N_ROWS))
    noise = rng.integers(-1, 2, N_ROWS) if is_discrete else rng.normal(size=N_ROWS)
    child = noise * (1 + x)
    assert p_values(child, parent, [x]) < 1e-6
    assert p_values(child, parent, [x], mean_only=True) > 1e-3


def test_a_child_that_its_parents_determine_has_no_residuals():
    parent = np.arange(100) % 4
    table = rows_of(parent=parent).table({Key("parent"): 0})
    assert residuals_of(table, Variable.of_numbers(np.sqrt(parent)), mean_only=False) == []


@pytest.mark.parametrize("n_cells", [2, 300], ids=["full", "sparse"])
@pytest.mark.parametrize(
    "noise",
    [
        pytest.param(lambda rng: rng.normal(size=N_ROWS), id="normal"),
        pytest.param(lambda rng: rng.lognormal(0, 1.5, N_ROWS), id="heavy tail"),
        pytest.param(lambda rng: rng.integers(4, size=N_ROWS), id="discrete"),
        pytest.param(lambda rng: rng.binomial(1, 0.005, N_ROWS), id="rare event"),
    ],
)
def test_candidates_that_only_echo_the_parent_raise_few_false_alarms(noise, n_cells):
    rng = np.random.default_rng(0)
    cells = rng.integers(n_cells, size=N_ROWS)
    parent = cells.astype(str)
    child = cells % 2 + noise(rng)
    echoes = cells % 2 + rng.integers(3, size=(300, N_ROWS))
    assert_keeps_its_level(p_values(child, parent, echoes))


def test_rows_that_are_alike_within_episodes_raise_few_false_alarms():
    rng = np.random.default_rng(0)
    episodes = np.arange(N_ROWS) // 20
    child = rng.normal(size=100)[episodes] + rng.normal(size=N_ROWS)
    parent = rng.integers(2, size=N_ROWS)
    candidates = rng.integers(2, size=(300, 100))[:, episodes]
    assert_keeps_its_level(p_values(child, parent, candidates, episodes, mean_only=True))
    # Taking the rows for independent would fail.
    assert np.mean(p_values(child, parent, candidates, mean_only=True) < ALPHA) > 4 * ALPHA


@pytest.mark.parametrize("mean_only", [True, False])
def test_the_members_of_a_pair_get_the_significance_that_they_have_alone(mean_only):
    rng = np.random.default_rng(0)
    parent, first, second = rng.integers([[2], [4], [3]], size=(3, N_ROWS))
    child = rng.binomial(2, 0.3 + 0.03 * first + 0.1 * (second == parent))
    rows = rows_of(None, parent=parent)
    residuals = residuals_of(rows.table({Key("parent"): 0}), variable(child), mean_only=mean_only)
    candidates = [Variable(second, 3), Variable(3 * first + second, 12), Variable(first, 4)]
    alone = [significance(residuals, [one], rows.episodes, 3.0)[0] for one in candidates]
    together = significance(residuals, candidates, rows.episodes, 3.0, [Pair(1, 2, 0)])
    np.testing.assert_allclose(together, alone, rtol=1e-9)


def test_only_p_values_that_are_far_from_any_threshold_are_left_uncomputed():
    dof, p = np.meshgrid(np.geomspace(1, 1e5, 40), np.geomspace(1e-12, 0.99, 300))
    found = np.exp(-_minus_log_p(stats.chi2.isf(p, dof)[..., None], dof[..., None]))
    is_small = p <= 0.12
    np.testing.assert_allclose(found[is_small], p[is_small], rtol=1e-6)
    assert np.all(found[~is_small] > 0.12)
