"""The paper's experiments against its published numbers, on logs of up to 1,000 episodes."""

import importlib
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def paper(reference):
    """The results, and a function that compares any with the published ones."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "examples" / "paper")
        experiments, published = map(importlib.import_module, ("_experiments", "_published"))
    size = experiments.Size(max_episodes=1000, max_horizon=10)

    def light_tailed(results):
        rows = published.compare(results, size, reference / "published-figures.csv")
        return rows[~rows["heavy_tails"]]

    return experiments.run_all(size, n_jobs=1), light_tailed


def test_every_row_with_light_tails_agrees(paper):
    results, compare = paper
    rows = compare(results)
    assert len(rows) == 245
    assert rows[~rows["agrees"]].to_dict("records") == []


def test_the_comparison_notices_doubled_variances(paper):
    results, compare = paper
    rows = compare(results.assign(variance=2 * results["variance"]))
    assert rows["variance_agrees"].mean() < 0.1


def test_the_comparison_notices_biases_that_are_a_fifth_too_large(paper):
    results, compare = paper
    rows = compare(results.assign(bias=1.2 * results["bias"]))
    assert not rows.query("beta != 0 and estimator == 'DecIS'")["bias_agrees"].any()


def test_grouping_removes_the_bias_of_beta(paper):
    rows = paper[0].query("mdp == 'MDP-1' and divergence == 1.44 and estimator == 'DecPDIS'")
    omitted = 0.6 * 0.6 * rows["beta"] * ~rows["grouped"]
    assert ((rows["bias"] + omitted).abs() < 4 * (rows["variance"] / 500) ** 0.5).all()
