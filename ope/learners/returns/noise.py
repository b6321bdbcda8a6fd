"""The noise of the rewards, which a model of their means leaves out.

Each part of the reward has a table of its own, which may read the next state and whether the
episode ends. The parts are tied by an empirical copula: a step draws one logged row, and each part
takes the quantile of its own cell at the level which that row had in its. Where the strength of
that tie depends on the state or the action, the row is one that has the same.

Axes: S logged rows, B visits, P parts of the reward, L distinct values of a part.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ope.learners.dynamics.tables import LAST_STEP
from ope.learners.returns.conditional import Conditional, table_for
from ope.learners.returns.surprise import Surprise
from ope.learners.transitions import MAX_LEVELS
from ope.logs.sampling import sampling_of
from ope.spaces import Array
from ope.structure.dependence import is_exact
from ope.structure.parents import Rows
from ope.structure.state import StateVariables
from ope.structure.tables import Parents, Table
from ope.structure.variables import STEP, Coding, Frame, Key, Variable, variable

ENDS = Key("ends")  # whether the step is its episode's last, for whatever reason
_EXPECTED, _SURPRISE = Key("expected reward"), Key("surprise")
# A reward of few values is drawn from rows of about the same mean: from up to 2^bits bins of it.
_MAX_BITS, _ROWS_PER_BIN = 5, 100
# As shares of a part's largest value: what arithmetic leaves, and what a fit's ridge can.
_ARITHMETIC, _RIDGE = 1e-13, 1e-6


@dataclass(frozen=True, eq=False)
class _NoisyPart:
    table: Table
    codings: dict[Key, Coding]  # of the part's own mean and surprise
    is_added: bool  # whether the table draws what is added to the mean, or the reward itself


@dataclass(frozen=True, eq=False)
class _ExactPart:
    values: Array | None  # (L,) those in the log, if the fit is not quite exact
    before_end: float | None  # what it always pays on an episode's earlier steps, if anything

    def rewards(self, expected: Array, ends: Array) -> Array:
        """(B,) An outcome is paid once, even if the model draws it without the episode's end."""
        if self.values is not None:
            expected = _snapped(expected, self.values)
        return expected if self.before_end is None else np.where(ends, expected, self.before_end)


@dataclass(frozen=True, eq=False)
class NoiseStructure:
    """What each part's noise depends on. It is found once, and serves every refit."""

    state: StateVariables
    rewards: Array  # (S, P)
    noisy: dict[int, _NoisyPart]  # by position
    exact: dict[int, _ExactPart]
    surprise: Surprise | None  # if any part's table reads it
    copula: Table | None = None  # of what the parts' correlation depends on; None for a lone part

    @classmethod
    def find(
        cls,
        state: StateVariables,
        rewards: Array,
        expected: Array,
        parents: Sequence[Parents | None],
        rng: np.random.Generator,
    ) -> "NoiseStructure":
        """From (S, P) rewards and their means, and the parents of each mean that is a cell's."""
        rows, errors = _logged_rows(state), rewards - expected
        surprise = _fit_surprise(state, rows, errors) if None in parents else None
        scores = _scores(state, rows.frame, expected, surprise)
        noisy, exact = {}, {}
        for p, own_parents in enumerate(parents):
            if is_exact(errors[:, p], rewards[:, p]):
                exact[p] = _exact_part(rewards[:, p], errors[:, p], state.encoded.is_last)
            else:
                own_scores = {key: score[:, p] for key, score in scores.items()}
                noisy[p] = _noisy_part(state, rows, rewards[:, p], own_scores, own_parents)
        if not any(_SURPRISE in part.codings for part in noisy.values()):
            surprise = None
        structure = cls(state, rewards, noisy, exact, surprise)
        if len(noisy) < 2:
            return structure

        weights = sampling_of(state.encoded.log).row_weights(rows.episodes)
        levels = structure.fit(expected, weights, rng).logged_levels
        centered = np.array(list(levels.values())) - 0.5
        cross_products = Variable.of_numbers(centered.sum(axis=0) ** 2 - (centered**2).sum(axis=0))
        keys = [*state.encoded.actions, *state.core, ENDS]
        copula = table_for(cross_products, rows, None, keys, mean_only=True)
        return replace(structure, copula=copula)

    def adds_to_mean(self, p: int) -> bool:
        """Whether the part is its fitted mean plus noise, and not a value that the log shows."""
        return p in self.noisy and self.noisy[p].is_added

    def fit(self, expected: Array, weights: Array, rng: np.random.Generator) -> "RewardNoise":
        """Around these (S, P) means, with (S,) positive weights."""
        conditionals = {}
        for p, part in self.noisy.items():
            values = self.rewards[:, p] - expected[:, p] if part.is_added else self.rewards[:, p]
            conditionals[p] = Conditional.fit(part.table, values, weights, part.is_added)
        levels = {p: conditional.logged_levels(rng) for p, conditional in conditionals.items()}
        rows = None if self.copula is None else Conditional.of_rows(self.copula, weights)
        return RewardNoise(self, conditionals, levels, rows)


@dataclass(frozen=True, eq=False)
class RewardNoise:
    structure: NoiseStructure
    conditionals: dict[int, Conditional]
    logged_levels: dict[int, Array]  # (S,) each
    copula_rows: Conditional | None

    def rewards(
        self, frame: Frame, step: int, ends: Array, expected: Array, rng: np.random.Generator
    ) -> Array:
        """(B, P) draws around (B, P) means. The frame holds the states, actions and next states."""
        structure, size = self.structure, len(expected)
        rewards = expected.copy()
        for p, exact in structure.exact.items():
            rewards[:, p] = exact.rewards(expected[:, p], ends)
        if not self.conditionals:
            return rewards

        frame = _completed(structure.state, frame, np.full(size, step), ends)
        scores = _scores(structure.state, frame, expected, structure.surprise)
        uniform = rng.random(size)
        rows = None if self.copula_rows is None else self.copula_rows.at(frame, uniform)
        for p, conditional in self.conditionals.items():
            part = structure.noisy[p]
            frame |= {key: coding.encode(scores[key][:, p]) for key, coding in part.codings.items()}
            drawn = conditional.at(frame, uniform if rows is None else self.logged_levels[p][rows])
            rewards[:, p] = expected[:, p] + drawn if part.is_added else drawn
        return rewards


def step_variable(state: StateVariables, steps: Array) -> Variable:
    """(B,) steps, coded as those of the log's rows are."""
    log = state.encoded.log
    return state.encoded.frame[STEP].take(log.starts[log.lengths.argmax()] + steps)


def _exact_part(values: Array, errors: Array, is_last: Array) -> _ExactPart:
    is_rounded = np.abs(errors).max() > _ARITHMETIC * np.abs(values).max()
    earlier = values[~is_last]
    is_outcome = len(earlier) > 0 and earlier.min() == earlier.max()
    return _ExactPart(np.unique(values) if is_rounded else None, earlier[0] if is_outcome else None)


def _noisy_part(
    state: StateVariables,
    rows: Rows,
    values: Array,
    scores: dict[Key, Array],
    parents: Parents | None,
) -> _NoisyPart:
    """Drawing the reward itself keeps its exact values, and so the ties among returns."""
    codings = {key: _coding(score) for key, score in scores.items()}
    rows = rows.adding({key: codings[key].encode(score) for key, score in scores.items()})
    keys = [*state.core, *state.encoded.actions, ENDS, LAST_STEP, STEP]
    # Without final states, the next state means something else on an episode's last row.
    start: Parents = {} if state.has_final else {ENDS: 0}
    is_added = False
    if parents is not None:
        child, start = Variable.of_numbers(values), start | parents
        keys += _next_keys(state)
    elif len(np.unique(values)) <= MAX_LEVELS:
        child = variable(values)
        start[_EXPECTED] = int(np.clip(np.log2(len(rows) / _ROWS_PER_BIN), 1, _MAX_BITS))
        keys += [_EXPECTED, *_next_keys(state)]
    else:
        child, is_added = Variable.of_numbers(values - scores[_EXPECTED]), True
        keys += scores
    table = table_for(child, rows, Table.of(rows.frame, start, len(rows)), keys)
    used = {key: coding for key, coding in codings.items() if key in table.parents}
    return _NoisyPart(table, used, is_added)


def _coding(score: Array) -> Coding:
    """By quantiles, with each edge just above its value, so that rounding splits no tie."""
    points = Coding.continuous(score).points
    return Coding(False, points + _RIDGE * (points[-1] - points[0]))


def _next_keys(state: StateVariables) -> list[Key]:
    """No model draws a next state for episodes of one step."""
    has_steps = state.encoded.log.lengths.max() > 1
    return [key.as_("next") for key in state.core] if has_steps else []


def _fit_surprise(state: StateVariables, rows: Rows, errors: Array) -> Surprise | None:
    if not _next_keys(state):
        return None
    shown = np.flatnonzero(state.has_final | ~state.encoded.is_last)
    keys = [*state.core, *state.encoded.actions, *_next_keys(state)]
    return Surprise.fit(rows.frame, keys, errors, shown)


def _scores(
    state: StateVariables, frame: Frame, expected: Array, surprise: Surprise | None
) -> dict[Key, Array]:
    """(B, P) each: the numbers of its own that a part's table may read."""
    if surprise is None:
        return {_EXPECTED: expected}
    is_shown = state.has_final | (frame[ENDS].codes == 0)
    return {_EXPECTED: expected, _SURPRISE: surprise.of(frame) * is_shown[:, None]}


def _logged_rows(state: StateVariables) -> Rows:
    encoded = state.encoded
    next_rows = encoded.next_rows
    if not state.has_final:
        next_rows = np.where(encoded.is_last, np.arange(len(next_rows)), next_rows)
    next_states = {key.as_("next"): state.visited[key].take(next_rows) for key in state.core}
    frame = _completed(
        state, state.rows.frame | next_states, encoded.log.row_steps, encoded.is_last
    )
    return Rows(frame, state.rows.episodes)


def _completed(state: StateVariables, frame: Frame, steps: Array, ends: Array) -> Frame:
    """With the (B,) steps and ends. Where a log has no final states, the last one stays."""
    frame = frame | {
        STEP: step_variable(state, steps),
        LAST_STEP: Variable.of_flags(steps == state.encoded.log.lengths.max() - 1),
        ENDS: Variable.of_flags(ends),
    }
    for key in () if state.has_final else state.core:
        now = frame[key]
        then = frame.get(key.as_("next"), now)  # episodes of one step have none
        values = None if now.is_discrete else np.where(ends, now.numbers, then.numbers)
        frame[key.as_("next")] = Variable(np.where(ends, now.codes, then.codes), now.size, values)
    return frame


def _snapped(fitted: Array, logged: Array) -> Array:
    """(B,) values, with one of the (L,) logged ones in place of each that all but equals it."""
    nearest = logged[np.searchsorted((logged[:-1] + logged[1:]) / 2, fitted)]
    return np.where(np.abs(fitted - nearest) <= _RIDGE * np.abs(logged).max(), nearest, fitted)
