"""A game that pays for naming the card of the step before."""

import numpy as np
import pytest
from gymnasium import spaces

import ope
from ope.logs.arrays import LogProbs

N, T = 300, 20


def game(seed):
    """The behavior guesses, so the action alone says nothing of the reward."""
    rng = np.random.default_rng(seed)
    cards, guesses = rng.integers(4, size=(2, N, T))
    is_right = (guesses == np.roll(cards, 1, axis=1)) & (np.arange(T) > 0)
    return ope.Episodes(
        factors=("guess",),
        kinds=("discrete",),
        lengths=np.full(N, T),
        actions=guesses.reshape(-1, 1),
        rewards=is_right.ravel() * 1.0,
        behavior=LogProbs(np.full((N * T, 1), np.log(0.25))),
        obs=cards.ravel(),
        action_space=spaces.Discrete(4),
    )


class Recalls:
    has_memory = True

    def __init__(self):
        self.last = {}

    def distribution(self, batch):
        named = []
        for episode, card in zip(batch.episodes, batch.obs, strict=True):
            named.append(self.last.get(episode, 0))
            self.last[episode] = card
        return [0.8 * np.eye(4)[named] + 0.05]


class RecallsByTheBatch(Recalls):
    def distribution(self, batch):
        named = [self.last.get(episode, 0) for episode in batch.episodes]
        self.last = dict(zip(batch.episodes, batch.obs, strict=True))
        return [0.8 * np.eye(4)[named] + 0.05]


@pytest.mark.parametrize("seed", range(3))
def test_a_cue_that_matters_only_with_the_action_is_found(seed):
    result = ope.evaluate(game(seed), Recalls(), estimators=["Model"])
    assert any(note.endswith("observation at the last step.") for note in result.notes)
    estimate = result["Model"]
    assert estimate.value == pytest.approx(0.85 * (T - 1), abs=0.1)


def test_a_policy_that_remembers_by_the_batch_is_refused():
    with pytest.raises(ope.InputError, match="several steps of an episode"):
        ope.evaluate(game(0), RecallsByTheBatch())
