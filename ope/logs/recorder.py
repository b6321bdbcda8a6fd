"""Gather the interleaved steps of B sub-environments into whole episodes."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from ope.errors import InputError
from ope.logs.arrays import Kind, LogProbs
from ope.logs.buffer import StepBuffer
from ope.logs.envs.base import Outcome, SubEnvs, Unchecked, View
from ope.logs.envs.batches import mask_array
from ope.logs.envs.overwritten import without_overwritten
from ope.logs.episodes import Episodes
from ope.policies.distributions import Continuous, Distribution, Point
from ope.spaces import ActionLayout, Array, take_rows

# A joint policy's marginals are logged for every group up to this many factors: there are 2^D.
_MAX_FACTORS_FOR_GROUPS = 4
_CPU_CACHE_ROWS = 2**15


class Recorder:
    """Takes each step of the sub-environments, and gives back the episodes that ended."""

    def __init__(self, envs: SubEnvs) -> None:
        self.layout = ActionLayout.of(envs.action_space)
        self.observation_space = envs.observation_space
        self.wrappers = envs.wrappers
        self.factors = _factor_names(envs.published("factor_names"), self.layout)
        self.views = envs.published("views")
        self.structure = _structure(envs.published("structure"))
        self.steps = np.zeros(envs.size, np.int64)  # (B,) taken in the current episode
        self.finished = np.zeros(envs.size, np.int64)  # (B,) episodes
        self._n_rows = np.zeros(envs.size, np.int64)  # (B,) recorded in all episodes
        self._clipped = np.zeros(len(self.layout), bool)  # (D,) whether it can land on a bound
        self._has_density = True  # whether every action so far had a probability or a density
        self._endings_at_risk = envs.endings_at_risk
        self._step_buffer = StepBuffer()  # a row for each step
        self._ending_buffer = StepBuffer()  # a row for each finished episode

    def add(
        self,
        keep: Array,
        view: View,
        masks: Array | None,
        choice: Distribution,
        positions: Array,
        outcome: Outcome,
    ) -> bool:
        """Record one step, and return whether it ended an episode.

        Args:
            keep: (B,) the sub-environments to record.
            view: what the policy saw, along with the `masks`.
            positions: (B, D) the actions, drawn from `choice`.
        """
        if not keep.any():
            return False
        log_probs = _log_probs(choice, positions)
        step = {
            "obs": view.obs,
            "abstractions": view.abstractions,
            "masks": masks,
            "actions": self.layout.values(positions),
            "rewards": outcome.rewards,
            "sub_rewards": outcome.sub_rewards,
            "row": self._n_rows,
            "marginals": log_probs.factors,
            "joint": log_probs.joint,
            "groups": log_probs.groups,
        }
        kept = keep.nonzero()[0]
        if len(kept) < len(keep):
            step = take_rows(step, kept)
        self._step_buffer.append(step | {"sub_env": kept}, len(kept))
        self._n_rows += keep
        self.steps += keep
        self._note_kinds(choice, keep)

        ended = (keep & (outcome.terminated | outcome.truncated)).nonzero()[0]
        if len(ended):
            self._end_episodes(ended, outcome)
        return len(ended) > 0

    def abandon(self, sub_envs: Array) -> None:
        """Forget the unfinished episodes of the sub-environments at these positions."""
        self._n_rows[sub_envs] -= self.steps[sub_envs]
        self.steps[sub_envs] = 0

    def episodes(self) -> Episodes:
        """The finished episodes: the first sub-environment's, then the second's, and so on."""
        steps = self._step_buffer
        rows = self._finished_rows()
        endings = self._ending_buffer
        ending_rows = np.argsort(endings.integers("sub_env"), kind="stable")

        behavior = None
        if self._has_density:
            behavior = LogProbs(
                factors=steps.take("marginals", rows, "F"),
                joint=steps.take("joint", rows),
                groups=steps.take("groups", rows),
            )
        sub_rewards = steps.take("sub_rewards", rows, "F")
        if sub_rewards is not None:
            self._check_shape(sub_rewards, "sub_rewards", max_ndim=2)
            sub_rewards = np.asfortranarray(sub_rewards, np.float64)
        log = Episodes(
            factors=self.factors,
            kinds=tuple(self._kind(d) for d in range(len(self.factors))),
            lengths=endings.take("lengths", ending_rows),
            actions=np.asfortranarray(steps.take("actions", rows, "F"), self.layout.low.dtype),
            rewards=steps.take("rewards", rows),
            sub_rewards=sub_rewards,
            behavior=behavior,
            obs=steps.take("obs", rows),
            abstractions=self.split_views(steps.take("abstractions", rows, "F")),
            masks=steps.take("masks", rows),
            final_obs=endings.take("final_obs", ending_rows),
            final_abstractions=self.split_views(endings.take("final_abstractions", ending_rows)),
            terminated=endings.take("terminated", ending_rows),
            truncated=endings.take("truncated", ending_rows),
            action_space=self.layout.space,
            observation_space=self.observation_space,
            structure=self.structure,
            wrappers=self.wrappers,
        )
        _check_rewards(log)
        if self._endings_at_risk:
            return without_overwritten(log, endings.integers("sub_env")[ending_rows])
        return log

    def checked_masks(self, masks: Unchecked) -> Array | None:
        """(B, sum of the factors' sizes) from what `action_masks()` returned."""
        if masks is None or not self.layout.discrete:
            return None
        array = mask_array(masks, len(self.steps))
        if array.shape[1] != sum(self.layout.sizes):
            raise InputError(
                f"action_masks() returned {array.shape[1]} entries, but {self.layout.space} calls "
                f"for {sum(self.layout.sizes)}: one per sub-action, factor after factor."
            )
        return array

    def split_views(self, padded: Array | None) -> tuple[Array, ...] | None:
        """Check this environment's (B, D) or (B, D, k) abstractions, and split them by factor."""
        if padded is None:
            return None
        self._check_shape(padded, "state_abstractions", max_ndim=3)
        return split_views(padded, self.views)

    def _note_kinds(self, choice: Distribution, keep: Array) -> None:
        """Note which continuous factors can land on a bound, and any that has no density."""
        for d, marginal in enumerate(choice.marginals):
            if isinstance(marginal, Continuous):
                self._clipped[d] |= marginal.bound_mass.any()
            elif isinstance(marginal, Point):
                bounds = [self.layout.low[d], self.layout.high[d]]
                self._clipped[d] |= np.isin(marginal.actions[keep], bounds).any()
                self._has_density = False

    def _end_episodes(self, ended: Array, outcome: Outcome) -> None:
        """Record the endings in the sub-environments at the positions `ended`."""
        ending = {
            "lengths": self.steps,
            "final_obs": outcome.reached.obs,
            "final_abstractions": outcome.reached.abstractions,
            "terminated": outcome.terminated,
            "truncated": outcome.truncated,
        }
        self._ending_buffer.append(take_rows(ending, ended) | {"sub_env": ended}, len(ended))
        self.steps[ended] = 0
        self.finished[ended] += 1

    def _finished_rows(self) -> Array:
        """(S,) for each row of the log, its row in the step buffer."""
        sub_env = self._step_buffer.integers("sub_env")
        row = self._step_buffer.integers("row")  # counted within its sub-environment
        n_finished = self._n_rows - self.steps  # (B,) rows in finished episodes
        starts = np.cumsum(n_finished) - n_finished
        sources = np.zeros(n_finished.sum(), np.int64)
        if len(sources) == len(row):  # every recorded row is in the log
            for first in range(0, len(row), _CPU_CACHE_ROWS):
                stop = min(first + _CPU_CACHE_ROWS, len(row))
                sources[starts.take(sub_env[first:stop]) + row[first:stop]] = np.arange(first, stop)
        else:
            # An abandoned episode's row numbers were used again, so the latest of each counts.
            wanted = np.flatnonzero(row < n_finished[sub_env])
            np.maximum.at(sources, starts[sub_env[wanted]] + row[wanted], wanted)
        return sources

    def _kind(self, d: int) -> Kind:
        if self.layout.discrete:
            return "discrete"
        return "clipped" if self._clipped[d] else "continuous"

    def _check_shape(self, values: Array, key: str, max_ndim: int) -> None:
        if not 2 <= values.ndim <= max_ndim or values.shape[1] != len(self.factors):
            raise InputError(
                f"info[{key!r}] has shape {values.shape[1:]}, but {self.layout.space} has "
                f"{len(self.factors)} factors. Give one entry per factor."
            )


def split_views(padded: Array, views: list[dict[str, Unchecked]] | None) -> tuple[Array, ...]:
    """(B, D) or (B, D, k) abstractions to one array per factor, without the padding.

    `views` is what the environment publishes of each factor's abstraction: its width and its kind.
    """
    if views is None:
        return tuple(np.ascontiguousarray(padded[:, d]) for d in range(padded.shape[1]))
    padded = np.atleast_3d(padded)
    abstractions = []
    for d, view in enumerate(views):
        values = padded[:, d, 0] if view["width"] == 1 else padded[:, d, : view["width"]]
        dtype = np.int64 if view["kind"] == "discrete" else np.float64
        abstractions.append(np.ascontiguousarray(values, dtype))
    return tuple(abstractions)


def _log_probs(choice: Distribution, positions: Array) -> LogProbs:
    """The log-probabilities of (B, D) actions drawn from `choice`."""
    if not choice.has_density:  # placeholders, which the log leaves out
        return LogProbs(np.full(positions.shape, np.nan))
    by_factor = [
        marginal.log_prob(positions[:, d], masses=True)
        for d, marginal in enumerate(choice.marginals)
    ]
    marginals = np.array(by_factor).T
    if choice.joint is None:
        return LogProbs(marginals)
    all_factors = tuple(range(len(by_factor)))
    groups = {}
    if len(all_factors) <= _MAX_FACTORS_FOR_GROUPS:
        for size in range(2, len(all_factors)):
            for group in combinations(all_factors, size):
                groups[group] = choice.group_log_prob(positions, group)
    return LogProbs(marginals, choice.group_log_prob(positions, all_factors), groups)


def _structure(published: Unchecked) -> dict[str, list[str]] | None:
    """None unless it has our form: an environment may use the name for something of its own."""
    if not isinstance(published, Mapping):
        return None
    for child, parents in published.items():
        if not isinstance(parents, list | tuple):
            return None
        if not all(isinstance(name, str) for name in (child, *parents)):
            return None
    return {child: list(parents) for child, parents in published.items()}


def _factor_names(names: Unchecked, layout: ActionLayout) -> tuple[str, ...]:
    if names is None:
        return layout.names
    n_factors = len(layout)
    if not len(names) == len(set(names)) == n_factors:
        raise InputError(
            f"The environment's factor_names are {names!r}, but its action has {n_factors} "
            "factors. Give each factor a name of its own."
        )
    factors = tuple(str(name) for name in names)
    if layout.misplaces(factors):
        raise InputError(
            f"The environment's factor_names are {names!r}, but its action space has the order "
            f"{list(layout.names)}. Gymnasium sorts the keys of a dict: give Dict a list of (key, "
            "space) pairs in your order."
        )
    return factors


def _check_rewards(log: Episodes) -> None:
    for name, values in (("reward", log.rewards), ("sub_rewards", log.sub_rewards)):
        if values is not None and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(
                f"The environment gave {name} {values[row]} at step {log.row_steps[row]} of "
                f"episode {log.row_episodes[row]}. Rewards must be finite numbers."
            )
