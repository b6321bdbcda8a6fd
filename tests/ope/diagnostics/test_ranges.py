"""Values that no policy could have, and values that only beat the log."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ope
from ope.diagnostics.returns import summarize_returns
from ope.estimators import Assumption, PointEstimate
from tests.logs import coins, errors, evaluated, says, table


@dataclass
class Fixed:
    value: float
    assumes: Assumption
    name: str = "Fixed"

    def estimate(self, problem):
        noise = np.resize([-1.0, 1.0], len(problem.episodes))
        return PointEstimate.of_mean(self.value + noise, assumes=self.assumes)


@pytest.mark.parametrize(
    ("rewards", "gamma", "expected"),
    [
        ([[0, 0, 1], [0, 0]], 1, (0, 1)),
        ([[0, 0, 1], [0, 0, -1]], 0.5, (-0.25, 0.25)),
        ([[-1, -1, -1, 20], [-1, -1, -1]], 1, (-4, 20)),
        ([[-1, -10, 20]] * 10 + [[-1, -1, -1]], 1, (-30, 18)),
        ([[0, 1, 2], [1, 0, 0]], 1, (0, 6)),
        ([[3], [5]], 1, (3, 5)),
    ],
    ids=["survival", "discounted", "a goal", "a goal and fines", "adding up", "one step"],
)
def test_the_possible_returns(rewards, gamma, expected):
    log = ope.Episodes.from_frame(table(rewards))
    assert summarize_returns(log, gamma).possible == pytest.approx(expected)
    in_blocks = summarize_returns(log[:1], gamma) + summarize_returns(log[1:], gamma)
    assert in_blocks.possible == pytest.approx(expected)


@pytest.mark.parametrize(
    ("value", "assumes", "is_flagged"),
    [
        (1.146, Assumption.MARKOV_STATE, True),
        (1.146, Assumption.PROBABILITIES, True),
        (1.01, Assumption.MARKOV_STATE, True),
        (1.01, Assumption.PROBABILITIES, False),
        (-0.01, Assumption.MARKOV_STATE, True),
        (0.99, Assumption.MARKOV_STATE, False),
    ],
)
def test_a_chance_of_survival(value, assumes, is_flagged):
    frame = table([[0, 0, 0, 1], [0, 0]] * 100, action=np.arange(600) % 2)
    found = evaluated(frame, estimators=[Fixed(value, assumes)])["Fixed"]
    assert says(found, "outside any return that the logged rewards allow (0 to 1)") == is_flagged
    assert found.verdict == "unreliable" or not is_flagged


def test_a_target_may_beat_every_logged_step_where_factors_add_up():
    actions = np.random.default_rng(0).integers(2, size=(40, 1000))
    columns = {}
    for d, column in enumerate(actions):
        columns |= {f"action_f{d}": column, f"reward_f{d}": column, f"behavior_prob_f{d}": 0.5}
    found = evaluated(pd.DataFrame(columns), coins(*[0.9] * 40), estimators=["DecWIS"])["DecWIS"]
    assert found.value > actions.sum(axis=0).max() + 1
    assert errors(found, 36) < 4
    assert found.verdict == "ok"
