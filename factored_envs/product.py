"""Independent environments side by side, one factor each."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from factored_envs.arguments import Array, distinct_names, single_env
from factored_envs.structure import independent
from factored_envs.views import ended_view, pack, running_view, view_of, view_space


class ProductEnv(gym.Env[Any, Array]):
    """Step several environments together. Each one's reward is a sub-reward.

    A part that has ended ignores its sub-action and earns 0 until all have ended, and its
    abstraction says so:

    | the part observes | abstraction while it runs | once it has ended |
    |---|---|---|
    | `Discrete(n)` | 0 to n - 1 | n |
    | anything else | its numbers as one vector, then 0 | zeros, then 1 |

    The observation holds the abstractions: as a `MultiDiscrete` if every part observes a
    `Discrete`, and otherwise as a `Dict` by name. The episode is truncated if any part was, and
    otherwise terminated. If all parts render as "rgb_array", so does the product, with their frames
    side by side; and likewise for "ansi".

    Args:
        parts: environments with `Discrete` actions, in a list or in a dict by factor name.
    """

    action_space: spaces.MultiDiscrete

    def __init__(
        self, parts: Mapping[str, gym.Env[Any, Any]] | Sequence[gym.Env[Any, Any]]
    ) -> None:
        if not isinstance(parts, Mapping | Sequence) or not parts:
            raise ValueError(f"parts is {parts!r}. Give a list or a dict of environments.")
        names = list(parts) if isinstance(parts, Mapping) else None
        self.factor_names = distinct_names(names, len(parts))
        self.parts = list(parts.values() if isinstance(parts, Mapping) else parts)
        actions = [_actions(*pair) for pair in zip(self.factor_names, self.parts, strict=True)]
        if len({id(part.unwrapped) for part in self.parts}) < len(self.parts):
            raise ValueError(
                "parts holds the same environment twice. Make each one anew, as in "
                "[gymnasium.make(...) for _ in range(3)]."
            )
        self.action_space = spaces.MultiDiscrete([int(space.n) for space in actions])
        self._first_actions = [int(space.start) for space in actions]

        self._spaces = [view_space(part.observation_space, "A part") for part in self.parts]
        sizes = [int(space.n) for space in self._spaces if isinstance(space, spaces.Discrete)]
        self.observation_space = (
            spaces.MultiDiscrete(sizes)
            if len(sizes) == len(self.parts)
            else spaces.Dict(list(zip(self.factor_names, self._spaces, strict=True)))
        )
        self.views = [view_of(ended_view(space)) for space in self._spaces]
        self.structure = independent(self.factor_names)
        self.render_mode = _shared_render_mode(self.parts)
        self.metadata = {
            "render_modes": [] if self.render_mode is None else [self.render_mode],
            "render_fps": min(part.metadata.get("render_fps") or 4 for part in self.parts),
        }
        self._entries: list[Array] = []  # (width,) each part's view
        self._running = np.zeros(len(self.parts), bool)
        self._cut_short = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        # Each part needs a stream of its own, or alike parts would move in lockstep.
        seeds = [None] * len(self.parts)
        if seed is not None or not self._entries:
            seeds = self.np_random.integers(2**32, size=len(self.parts)).tolist()
        self._entries = [
            running_view(part.observation_space, part.reset(seed=own_seed)[0])
            for part, own_seed in zip(self.parts, seeds, strict=True)
        ]
        self._running[:], self._cut_short = True, False
        return self._show(np.zeros(len(self.parts)))

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._entries:
            raise gym.error.ResetNeeded("The product has not started. Call reset() first.")
        if np.asarray(action) not in self.action_space:
            raise ValueError(
                f"The action {action} is not in {self.action_space}. Give one integer per part."
            )
        sub_rewards = np.zeros(len(self.parts))
        for d in np.flatnonzero(self._running):
            part, sub_action = self.parts[d], self._first_actions[d] + int(action[d])
            obs, reward, terminated, truncated, _ = part.step(sub_action)
            sub_rewards[d] = float(reward)
            if terminated or truncated:
                self._running[d], self._entries[d] = False, ended_view(self._spaces[d])
                self._cut_short |= not terminated
            else:
                self._entries[d] = running_view(part.observation_space, obs)
        obs, info = self._show(sub_rewards)
        over, reward = not self._running.any(), float(sub_rewards.sum())
        return obs, reward, over and not self._cut_short, over and self._cut_short, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        frames: list[Any] = [part.render() for part in self.parts]
        if self.render_mode == "rgb_array":
            return _side_by_side(frames)
        named = zip(self.factor_names, frames, strict=True)
        return "\n".join(f"{name}:\n{text}" for name, text in named)

    def close(self) -> None:
        for part in self.parts:
            part.close()

    def _show(self, sub_rewards: Array) -> tuple[Any, dict[str, Any]]:
        info = {"state_abstractions": pack(self._entries, self.views), "sub_rewards": sub_rewards}
        if isinstance(self.observation_space, spaces.MultiDiscrete):
            return np.concatenate(self._entries), info
        obs = {
            name: entry[0] if isinstance(space, spaces.Discrete) else entry.astype(space.dtype)
            for name, entry, space in zip(
                self.factor_names, self._entries, self._spaces, strict=True
            )
        }
        return obs, info


def _actions(name: str, part: Any) -> spaces.Discrete:
    space = single_env(f"Part {name!r}", part).action_space
    if not isinstance(space, spaces.Discrete):
        raise ValueError(
            f"Part {name!r} has the action space {space}, but a part is one factor. Use an "
            "ActionWrapper to make it Discrete."
        )
    if part.has_wrapper_attr("action_masks"):
        raise ValueError(
            f"Part {name!r} has action masks, which a product does not pass on. Use a part that "
            "accepts every action."
        )
    return space


def _shared_render_mode(parts: Sequence[gym.Env[Any, Any]]) -> str | None:
    modes = {part.render_mode for part in parts}
    return modes.pop() if modes in ({"ansi"}, {"rgb_array"}) else None


def _side_by_side(frames: Sequence[Array]) -> Array:
    """One image from (height, width, 3) frames, with white below the shorter ones."""
    height = max(len(frame) for frame in frames)
    padded = []
    for frame in frames:
        below = height - len(frame)
        padded.append(np.pad(frame, [(0, below), (0, 0), (0, 0)], constant_values=255))
    return np.hstack(padded)
