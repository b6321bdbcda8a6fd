"""Fitted Q evaluation with the user's scikit-learn regressor, one fit for each step.

Axes: N episodes, S rows, B rows of one step, K actions that stand for the target's choice.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ope.errors import MissingData
from ope.learners.q.bellman import QValues
from ope.learners.q.features import FeatureSet, TargetActions
from ope.logs.sampling import sampling_of
from ope.spaces import Array


class Regressor(Protocol):
    """What is used of a scikit-learn regressor."""

    def fit(self, inputs: Array, outcomes: Array, /, **weights: Array) -> object: ...

    def predict(self, inputs: Array, /) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class RegressedQ:
    """The regressor's inputs are the state's variables, then the sub-actions."""

    regressor: Regressor
    feature_set: FeatureSet
    target_actions: TargetActions  # in every row
    rewards: Array  # (S,)
    training: Array  # (S,) True for the rows to fit to
    gamma: float

    @property
    def start_values(self) -> Array:
        """(N,) the value of each episode's first state."""
        return np.asarray(self._values.v[self.feature_set.state.encoded.log.starts])

    def values(self) -> QValues:
        return self._values

    @cached_property
    def _values(self) -> QValues:
        from sklearn.base import clone

        encoded_log = self.feature_set.state.encoded
        log = encoded_log.log
        q = np.zeros(log.n_steps)
        v = np.zeros(log.n_steps + len(log))  # the final states come last, and are worth 0
        next_rows = encoded_log.next_rows
        for step in reversed(range(log.lengths.max())):
            rows = log.starts[log.lengths > step] + step
            training = rows[self.training[rows]]
            if len(training) == 0:
                continue
            outcomes = self.rewards[training] + self.gamma * v[next_rows[training]]
            fitted = clone(self.regressor, safe=False)
            fitted.fit(self._logged_inputs[training], outcomes, **self._fit_options(training))
            v[rows] = self._state_values(fitted, rows)
            q[rows] = np.ravel(fitted.predict(self._logged_inputs[rows]))
        return QValues(q, v[: log.n_steps])

    def _fit_options(self, rows: Array) -> dict[str, Array]:
        """The rows' sample weights, if the log has any."""
        from sklearn.utils.validation import has_fit_parameter

        log = self.feature_set.state.encoded.log
        if log.sample_weights is None:
            return {}
        if not has_fit_parameter(self.regressor, "sample_weight"):
            raise MissingData(
                f"The log has a 'sample_weight', and {type(self.regressor).__name__}.fit takes "
                "none. Give a regressor that does."
            )
        return {"sample_weight": sampling_of(log).row_weights(log.row_episodes[rows])}

    def _state_values(self, fitted: Regressor, rows: Array) -> Array:
        """(B,) the mean prediction over the target's choice in these rows' states."""
        probs = self.target_actions.probs[rows]
        n_actions = probs.shape[1]
        states = self._logged_inputs[rows, : len(self.feature_set.keys)].repeat(n_actions, axis=0)
        actions = self._target_inputs[rows].reshape(len(states), -1)
        predictions = np.reshape(fitted.predict(np.hstack([states, actions])), probs.shape)
        return np.asarray((predictions * probs).sum(axis=1))

    @cached_property
    def _logged_inputs(self) -> Array:
        """(S, variables) each row's state and action."""
        keys = self.feature_set.keys + self.feature_set.actions
        return np.column_stack([self.feature_set.frame[key].numbers for key in keys])

    @cached_property
    def _target_inputs(self) -> Array:
        """(S, K, sub-actions) the target's actions in each row."""
        actions = self.target_actions.actions
        flat = np.column_stack([actions[key].numbers for key in self.feature_set.actions])
        return flat.reshape(*self.target_actions.probs.shape, -1)
