"""Gather the interleaved steps of parallel lanes into whole episodes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from ope.errors import InputError
from ope.logs.arrays import Kind, LogProbs
from ope.logs.episodes import Episodes
from ope.spaces import ActionLayout, Array, Tree, map_tree, take_rows

# Single steps are joined this often, since a tiny array weighs far more than its data.
_JOIN_EVERY = 1024


class Recorder:
    """Takes dicts of (L, ...) arrays, keyed as the fields of `Episodes`.

    A step has `actions`, `rewards`, `sub_rewards`, `obs`, `abstractions`, `masks` and `behavior`
    (the fields of `LogProbs`, as a tuple). An ending has `final_obs`, `final_abstractions`,
    `terminated` and `truncated`. Any that the environment lacks is None.
    """

    def __init__(
        self,
        n_lanes: int,
        action_space: spaces.Space[Any],
        observation_space: spaces.Space[Any],
        published: Callable[[str], Any],
    ) -> None:
        self.layout = ActionLayout.of(action_space)
        self.observation_space = observation_space
        self.factors = _factor_names(published("factor_names"), len(self.layout))
        self.views = published("views")
        self.structure = published("structure")
        self.steps = np.zeros(n_lanes, np.int64)  # taken in each lane's current episode
        self.finished = np.zeros(n_lanes, np.int64)  # episodes
        self._rows = np.zeros(n_lanes, np.int64)  # recorded in each lane
        self._steps: list[dict[str, Tree]] = []
        self._endings: list[dict[str, Tree]] = []
        self._joined = 0

    def add_step(self, keep: Array, step: dict[str, Tree]) -> None:
        """Record the step of the lanes where `keep` is True."""
        lanes = keep.nonzero()[0]
        step = step | {"row": self._rows.copy()}
        self._steps.append((step if keep.all() else take_rows(step, lanes)) | {"lane": lanes})
        self._rows += keep
        self.steps += keep
        if len(self._steps) - self._joined == _JOIN_EVERY:
            self._steps[self._joined :] = [_join(self._steps[self._joined :])]
            self._joined += 1

    def end_episodes(self, ended: Array, ending: dict[str, Tree]) -> None:
        lanes = ended.nonzero()[0]
        ending = ending | {"lengths": self.steps}
        self._endings.append(take_rows(ending, lanes) | {"lane": lanes})
        self.steps[lanes] = 0
        self.finished[lanes] += 1

    def episodes(self, kinds: tuple[Kind, ...]) -> Episodes:
        """The finished episodes, lane by lane."""
        steps, endings = _join(self._steps), _join(self._endings)
        lane, row = steps.pop("lane"), steps.pop("row")
        whole = self._rows - self.steps  # (L,) rows in finished episodes
        sources = np.flatnonzero(row < whole[lane])
        order = np.empty(len(sources), np.int64)
        order[(np.cumsum(whole) - whole)[lane[sources]] + row[sources]] = sources
        fields = map_tree(lambda column: column.take(order, axis=0), steps)
        fields |= take_rows(endings, np.argsort(endings["lane"], kind="stable"))
        del fields["lane"]

        marginals, joint, groups = fields["behavior"]
        fields["behavior"] = LogProbs(np.asfortranarray(marginals), joint, groups)
        fields["actions"] = np.asfortranarray(fields["actions"], self.layout.low.dtype)
        if fields["sub_rewards"] is not None:
            self._check_shape(fields["sub_rewards"], "sub_rewards", ndim=2)
            fields["sub_rewards"] = np.asfortranarray(fields["sub_rewards"], np.float64)
        for name in ("abstractions", "final_abstractions"):
            fields[name] = self.split_views(fields[name])
        log = Episodes(
            factors=self.factors,
            kinds=kinds,
            action_space=self.layout.space,
            observation_space=self.observation_space,
            structure=self.structure and {k: list(v) for k, v in self.structure.items()},
            **fields,
        )
        _check_rewards(log)
        return log

    def split_views(self, padded: Array | None) -> tuple[Array, ...] | None:
        if padded is None:
            return None
        self._check_shape(padded, "state_abstractions", ndim=3)
        return split_views(padded, self.views)

    def _check_shape(self, values: Array, key: str, ndim: int) -> None:
        if not 2 <= values.ndim <= ndim or values.shape[1] != len(self.factors):
            raise InputError(
                f"info[{key!r}] has shape {values.shape[1:]}, but {self.layout.space} has "
                f"{len(self.factors)} factors. Give one entry per factor."
            )


def split_views(padded: Array, views: list[dict[str, Any]] | None) -> tuple[Array, ...]:
    """(B, D) or (B, D, k) abstractions to one array per factor, without the padding."""
    if views is None:
        return tuple(np.ascontiguousarray(padded[:, d]) for d in range(padded.shape[1]))
    padded = np.atleast_3d(padded)
    return tuple(
        np.ascontiguousarray(
            padded[:, d, 0] if view["width"] == 1 else padded[:, d, : view["width"]],
            np.int64 if view["kind"] == "discrete" else np.float64,
        )
        for d, view in enumerate(views)
    )


def _factor_names(names: Any, n_factors: int) -> tuple[str, ...]:
    if names is None:
        return tuple(str(d) for d in range(n_factors))
    if not len(names) == len(set(names)) == n_factors:
        raise InputError(
            f"The environment's factor_names are {names!r}, but its action has {n_factors} "
            "factors. Give each factor a name of its own."
        )
    return tuple(str(name) for name in names)


def _join(records: list[dict[str, Tree]]) -> dict[str, Tree]:
    joined = {}
    for key in records[0]:
        parts = [record[key] for record in records]
        try:
            if len({part is None for part in parts}) > 1:
                raise ValueError("it is sometimes missing")
            joined[key] = map_tree(lambda *arrays: np.concatenate(arrays), *parts)
        except ValueError as error:
            name = "state_abstractions" if key.endswith("abstractions") else key
            raise InputError(
                f"The environment's {name} changes form between steps ({error}). Give it at "
                "every reset and step, in one shape."
            ) from None
    return joined


def _check_rewards(log: Episodes) -> None:
    for name, values in (("reward", log.rewards), ("sub_rewards", log.sub_rewards)):
        if values is not None and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(
                f"The environment gave {name} {values[row]} at step {log.row_steps[row]} of "
                f"episode {log.row_episodes[row]}. Rewards must be finite numbers."
            )
