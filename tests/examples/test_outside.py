"""The benchmark's exact truths, against episodes of the environments themselves."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

N_EPISODES = 400


@pytest.mark.parametrize("name", ["taxi", "frozen-lake", "icu-5x5", "higher-lower"])
def test_an_exact_truth_agrees_with_running_the_target(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    problem = importlib.import_module("_outside").PROBLEMS[name]
    if importlib.util.find_spec(problem.package) is None:
        pytest.skip(f"needs {problem.package}")
    returns = problem.returns(problem.run(problem.target, N_EPISODES, seed=0))
    if problem.solve:
        value, variance = problem.solve(problem.target, problem.gamma)
        squares = (returns - value) ** 2
        assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(N_EPISODES)
    else:
        value = problem.exact_value(problem.target)
    assert abs(returns.mean() - value) < 4 * returns.std() / np.sqrt(N_EPISODES)
