"""Find each state's row in an array. Axes: B states, K entries of an observation."""

import math
from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show
from ope.policies.protocol import Batch
from ope.spaces import ActionLayout, Array, Space, Tree, leaves


@dataclass(frozen=True, eq=False)
class StateRows:
    """Numbers discrete states from 0, in row-major order."""

    starts: tuple[int, ...]  # (K,)
    sizes: tuple[int, ...]  # (K,)
    factor: int | None = None  # whose abstraction is the state; None for the whole observation

    @classmethod
    def of(cls, space: Space | None) -> "StateRows | None":
        """None unless the space is discrete, with its entries in an evident order."""
        parts = space.spaces if isinstance(space, spaces.Tuple) else [space]
        discrete = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
        starts: list[int] = []
        sizes: list[int] = []
        for part in parts:
            if not isinstance(part, discrete):
                return None
            layout = ActionLayout.of(part)
            starts += layout.low.tolist()
            sizes += layout.sizes
        return cls(tuple(starts), tuple(sizes))

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def rows(self, batch: Batch) -> Array:
        """(B,)"""
        what = "observation" if self.factor is None else "abstraction"
        if self.factor is None:
            entries = entries_of(batch.obs)
        else:
            entries = entries_of(batch.abstractions[self.factor])
            if not entries[:, 1:].any():  # zeros pad it to the width of another factor's
                entries = entries[:, :1]
        if entries.dtype.kind not in "biuf" or entries.shape[1] != len(self.sizes):
            raise InputError(
                f"An {what} such as {show(entries[-1])} cannot be the row of an array. Give a "
                "function that looks up its action, or number the states in one column."
            )
        positions = entries - np.array(self.starts)
        inside = (positions >= 0) & (positions < self.sizes) & (positions % 1 == 0)
        if not inside.all():
            stray = entries[np.argmin(inside.all(axis=1))].squeeze()
            raise InputError(
                f"The policy's array has {self.count:,} rows, counted from 0, and none for the "
                f"{what} {show(stray)}. Give it a row for every state."
            )
        return np.asarray(np.ravel_multi_index(tuple(positions.astype(np.int64).T), self.sizes))


def entries_of(obs: Tree) -> Array:
    """(B, K) the observations, flattened."""
    return np.hstack([leaf.reshape(len(leaf), -1) for _, leaf in leaves(obs)])
