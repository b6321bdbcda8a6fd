"""One agent of a PettingZoo game: its sub-actions, its view and its mask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from factored_envs.arguments import Array
from factored_envs.views import ended_view, running_view, view_space

MASK = "action_mask"


@dataclass(frozen=True, eq=False)
class Agent:
    id: Any  # its key in the game's dicts
    observation_space: spaces.Space[Any]
    action_space: Any

    def __post_init__(self) -> None:
        supported = spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Box
        is_box = isinstance(self.action_space, spaces.Box)
        if not isinstance(self.action_space, supported) or (is_box and not self.is_continuous):
            raise ValueError(
                f"Agent {self.name!r} has the action space {self.action_space}. Wrap the game so "
                "that it is Discrete, MultiDiscrete, MultiBinary or a Box of floats."
            )

    @property
    def name(self) -> str:
        return str(self.id)

    @property
    def is_continuous(self) -> bool:
        return bool(np.issubdtype(self.action_space.dtype, np.floating))

    @cached_property
    def factor_names(self) -> list[str]:
        """Its own name, or one for each number of its action if there are several."""
        n_factors = int(np.prod(self.action_space.shape))
        return [self.name] if n_factors == 1 else [f"{self.name}_{i}" for i in range(n_factors)]

    @cached_property
    def sizes(self) -> Array:
        """The number of sub-actions of each of its discrete factors."""
        space = self.action_space
        if isinstance(space, spaces.MultiBinary):
            return np.full(len(self.factor_names), 2)
        return np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)

    @property
    def starts(self) -> Array:
        """The first sub-action of each of its discrete factors."""
        return np.ravel(getattr(self.action_space, "start", np.zeros_like(self.sizes)))

    def own_action(self, sub_actions: Array) -> Any:
        """Its factors' entries of a joint action, as the game takes them."""
        if isinstance(self.action_space, spaces.Discrete):
            return int(sub_actions[0])
        return sub_actions.astype(self.action_space.dtype).reshape(self.action_space.shape)

    @cached_property
    def observes_mask(self) -> bool:
        space = self.observation_space
        return isinstance(space, spaces.Dict) and MASK in space.spaces

    @cached_property
    def absent_view(self) -> Array:
        return ended_view(view_space(self._viewed_space, f"Agent {self.name!r}"))

    def absent_obs(self) -> Any:
        """Zeros, but for a mask that allows everything, so that a rule has an action to pick."""
        obs = _blank(self.observation_space)
        if self.observes_mask:
            mask = obs[MASK]
            is_split = isinstance(mask, tuple)
            obs[MASK] = tuple(map(np.ones_like, mask)) if is_split else np.ones_like(mask)
        return obs

    def view(self, obs: Any) -> Array:
        """(width,) what it observes, apart from its mask."""
        if self._viewed_key is not None:
            obs = obs[self._viewed_key]
        entry = running_view(self._viewed_space, obs)
        if entry.shape != self.absent_view.shape or np.array_equal(entry, self.absent_view):
            raise ValueError(
                f"Agent {self.name!r} observed {obs!r}, which is not in {self._viewed_space}. "
                "Correct the game's observation_space."
            )
        return entry

    def mask(self, obs: Any, info: Any) -> Array | None:
        """(sum of the sizes,) True where allowed, or None if the game gave no mask."""
        holder = obs if self.observes_mask else info
        given = holder.get(MASK) if isinstance(holder, Mapping) else None
        if given is None or self.is_continuous:
            return None
        mask = np.hstack(given) if isinstance(given, tuple) else np.ravel(given)
        if len(mask) != self.sizes.sum() or not ((mask == 0) | (mask == 1)).all():
            raise ValueError(
                f"Agent {self.name!r} has the {MASK} {given!r}, but {self.action_space} calls for "
                f"{self.sizes.sum()} entries, each 1 (allowed) or 0."
            )
        return mask.astype(bool)

    @cached_property
    def _viewed_key(self) -> str | None:
        """The key that holds the observation itself, where the only other one is the mask."""
        space = self.observation_space
        if not (isinstance(space, spaces.Dict) and self.observes_mask and len(space) == 2):
            return None
        return next(key for key in space if key != MASK)

    @cached_property
    def _viewed_space(self) -> spaces.Space[Any]:
        space: Any = self.observation_space
        return space if self._viewed_key is None else space[self._viewed_key]


def joint_action_space(agents: Sequence[Agent]) -> spaces.MultiDiscrete | spaces.Box:
    """The agents' sub-actions end to end."""
    continuous = [agent for agent in agents if agent.is_continuous]
    discrete = [agent for agent in agents if not agent.is_continuous]
    if continuous and discrete:
        raise ValueError(
            f"Agent {continuous[0].name!r} acts in {continuous[0].action_space}, and agent "
            f"{discrete[0].name!r} in {discrete[0].action_space}. Wrap the game so that all "
            "actions are discrete, or all continuous."
        )
    if discrete:
        sizes = np.concatenate([agent.sizes for agent in agents])
        return spaces.MultiDiscrete(sizes, start=np.concatenate([agent.starts for agent in agents]))
    low = np.concatenate([agent.action_space.low.ravel() for agent in agents])
    high = np.concatenate([agent.action_space.high.ravel() for agent in agents])
    return spaces.Box(low, high, dtype=low.dtype.type)


def _blank(space: Any) -> Any:
    """The member of an observation space that is nearest to all zeros."""
    if isinstance(space, spaces.Dict):
        return {key: _blank(part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_blank(part) for part in space)
    zeros = np.zeros(space.shape, space.dtype)
    if isinstance(space, spaces.MultiBinary):
        return zeros
    if isinstance(space, spaces.Box):
        return np.clip(zeros, space.low, space.high)
    sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return np.clip(zeros, space.start, space.start + sizes - 1)
