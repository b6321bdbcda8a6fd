"""What the next state tells of a reward's noise, as one number.

The noise has mean 0 given the state and the action. So a line that predicts it from those and the
next state reads only what was unexpected in the next state. Axes: S logged rows, B visits,
F features, P parts of the reward.
"""

from dataclasses import dataclass

import numpy as np

from ope.learners.transitions import MAX_LEVELS
from ope.spaces import Array
from ope.structure.variables import Frame, Key, take

_MAX_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class Surprise:
    keys: list[Key]
    centers: Array  # (F,)
    slopes: Array  # (F, P)

    @classmethod
    def fit(cls, frame: Frame, keys: list[Key], errors: Array, rows: Array) -> "Surprise":
        """To these among the S rows, whose rewards have (S, P) errors."""
        if len(rows) > _MAX_ROWS:
            rows = np.random.default_rng(0).choice(rows, _MAX_ROWS, replace=False)
        features = _features(take(frame, rows), keys)
        centers, scales = features.mean(axis=0), features.std(axis=0)
        scales[scales == 0] = 1
        features = (features - centers) / scales
        gram = features.T @ features + np.eye(len(centers))  # a ridge of one row
        slopes = np.linalg.solve(gram, features.T @ errors[rows])
        return cls(keys, centers, slopes / scales[:, None])

    def of(self, frame: Frame) -> Array:
        """(B, P) the errors that these visits' next states suggest."""
        return np.asarray((_features(frame, self.keys) - self.centers) @ self.slopes)


def _features(frame: Frame, keys: list[Key]) -> Array:
    """(B, F) with a column for each level of a variable that has few."""
    columns = []
    for key in keys:
        one = frame[key]
        if one.is_discrete and one.size <= MAX_LEVELS:
            columns += [one.codes == level for level in range(1, one.size)]
        else:
            columns.append(one.numbers)
    return np.array(columns, np.float64).T
