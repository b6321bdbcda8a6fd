"""Small problems with a partly hidden state, and exact values. H hidden states, A actions."""

from dataclasses import dataclass
from itertools import product

import gymnasium as gym
import numpy as np

import ope
from ope.logs.arrays import LogProbs
from ope.policies.memory import Memory


@dataclass(frozen=True)
class ByObservation:
    probs: np.ndarray  # (observations, A)

    def distribution(self, batch):
        return [self.probs[batch.obs]]


@dataclass(frozen=True)
class Hidden:
    moves: np.ndarray  # (H, A, H). What a row lacks of 1 is the chance that the episode ends.
    rewards: np.ndarray  # (H, A)
    shown: np.ndarray  # (H,) the observation
    start: np.ndarray  # (H,)
    horizon: int
    noise: float = 0.5

    def value(self, by_hidden_state):
        """Of the policy with these (H, A) probabilities."""
        visits, total = self.start, 0.0
        for _ in range(self.horizon):
            pairs = visits[:, None] * by_hidden_state
            total += np.sum(pairs * self.rewards)
            visits = np.einsum("ha,hak->k", pairs, self.moves)
        return total

    def value_of(self, policy):
        return self.value(policy.probs[self.shown])

    def log(self, n_episodes, seed=0, behavior=None):
        """Under (H, A) probabilities, or else uniform ones."""
        rng = np.random.default_rng(seed)
        n_hidden, n_actions = self.rewards.shape
        if behavior is None:
            behavior = np.full(self.rewards.shape, 1 / n_actions)

        def draw(probs):
            return (rng.random((len(probs), 1)) > probs.cumsum(axis=1)).sum(axis=1)

        hidden = np.zeros((n_episodes, self.horizon), int)
        actions, alive = hidden.copy(), np.zeros(hidden.shape, bool)
        now, going = rng.choice(n_hidden, n_episodes, p=self.start), np.ones(n_episodes, bool)
        for t in range(self.horizon):
            hidden[:, t], alive[:, t], actions[:, t] = now, going, draw(behavior[now])
            now = draw(self.moves[now, actions[:, t]])
            going, now = going & (now < n_hidden), now % n_hidden
        hidden, actions = hidden[alive], actions[alive]
        return ope.Episodes(
            factors=("a",),
            kinds=("discrete",),
            lengths=alive.sum(axis=1),
            actions=actions[:, None],
            rewards=self.rewards[hidden, actions] + self.noise * rng.normal(size=len(hidden)),
            behavior=LogProbs(np.log(behavior[hidden, actions])[:, None]),
            obs=self.shown[hidden],
            action_space=gym.spaces.Discrete(n_actions),
            observation_space=gym.spaces.Discrete(self.shown.max() + 1),
        )


def of_rules(states, n_actions, moves, reward, first, horizon, **options):
    """From tuples, whose first entry is shown. `moves` gives pairs of a chance and a next state."""
    place = {state: h for h, state in enumerate(states)}
    table = np.zeros((len(states), n_actions, len(states)))
    rewards = np.zeros(table.shape[:2])
    for state, action in product(states, range(n_actions)):
        rewards[place[state], action] = reward(state, action)
        for chance, after in moves(state, action):
            table[place[state], action, place[after]] += chance
    start = np.array([first(state) for state in states], float)
    shown = np.array([state[0] for state in states])
    return Hidden(table, rewards, shown, start / start.sum(), horizon, **options)


def delayed(delay, strength=0.8, horizon=12):
    """Action 1 makes the paying state likelier, but only `delay` steps later than one expects."""

    def moves(state, action):
        queue = (action, *state[1:])
        up = 0.5 + strength * (queue[-1] - 0.5)
        return [(up, (1, *queue[:-1])), (1 - up, (0, *queue[:-1]))]

    states = list(product((0, 1), repeat=delay + 1))
    return of_rules(states, 2, moves, lambda s, a: s[0] - 0.1 * a, lambda s: not any(s), horizon)


def ring(size=6, horizon=15):
    """A place on a ring is shown, but not the direction, which action 1 tends to turn."""

    def moves(state, action):
        turn = 0.9 if action else 0.1
        ways = [(turn, -state[1]), (1 - turn, state[1])]
        return [(chance, ((state[0] + way) % size, way)) for chance, way in ways]

    states = list(product(range(size), (-1, 1)))
    return of_rules(states, 2, moves, lambda s, a: s[0] < 2, lambda s: s[1] == 1, horizon)


def cues(delay, n_cues=2, horizon=12):
    """A cue is drawn at each step, and it pays to name the one of `delay` steps ago.

    Also returns a policy that does so nine times in ten, and its value.
    """

    def moves(state, action):
        return [(1 / n_cues, (cue, *state[:-1])) for cue in range(n_cues)]

    states = list(product(range(n_cues), repeat=delay + 1))
    problem = of_rules(
        states, n_cues, moves, lambda s, a: a == s[-1], lambda s: not any(s[1:]), horizon
    )
    return problem, Recalling(delay, n_cues), 0.9 * horizon


class Recalling:
    """Mostly names the observation of `delay` steps ago, and 0 before there is one."""

    has_memory = True

    def __init__(self, delay, n_actions):
        self.memory = Memory({"seen": np.zeros((1, delay + 1), int)})
        self.probs = np.where(np.eye(n_actions), 0.9, 0.1 / (n_actions - 1))

    def distribution(self, batch):
        recalled = np.zeros(len(batch), int)

        def visit(rows, state):
            state["seen"] = np.column_stack([batch.obs[rows], state["seen"][:, :-1]])
            recalled[rows] = state["seen"][:, -1]

        self.memory.scan(batch, visit, len(batch))
        return [self.probs[recalled]]


def wear(strength, horizon=30):
    """Action 1 pays, but wears out a hidden part, which then costs `strength` until it recovers."""

    def moves(state, action):
        worn = 0.93 if state[1] else 0.01 + 0.1 * action
        pairs = product(range(2), [(worn, 1), (1 - worn, 0)])
        return [(chance / 2, (shown, hidden)) for shown, (chance, hidden) in pairs]

    def reward(state, action):
        return state[0] + 0.2 * action - strength * state[1]

    return of_rules(list(product((0, 1), (0, 1))), 2, moves, reward, lambda s: not s[1], horizon)


def markov(n_states, n_actions, seed=0, stay=0.0, ends=0.0, rare=False, horizon=20):
    """Nothing is hidden. Each pair leads to a few states, or stays put, or ends the episode."""
    rng = np.random.default_rng(seed)
    moves = np.zeros((n_states, n_actions, n_states))
    for state, action in product(range(n_states), range(n_actions)):
        moves[state, action, rng.choice(n_states, 3, replace=False)] = rng.dirichlet(np.ones(3))
    moves = (1 - stay) * moves + stay * np.eye(n_states)[:, None]
    moves *= 1 - 2 * ends * rng.random((n_states, n_actions, 1))
    rewards = rng.random((n_states, n_actions))
    if rare:
        rewards = 10.0 * (rewards < 0.03)
    start = np.full(n_states, 1 / n_states)
    return Hidden(moves, rewards, np.arange(n_states), start, horizon, noise=0.5 * (not rare))


def leaning(problem, chance=0.85):
    """Takes the last action with this chance, and each other alike."""
    n_actions = problem.rewards.shape[1]
    probs = np.full((problem.shown.max() + 1, n_actions), (1 - chance) / (n_actions - 1))
    probs[:, -1] = chance
    return ByObservation(probs)
