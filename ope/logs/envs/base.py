"""What collecting needs of an environment. Axes: B sub-environments, D factors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym

from ope.policies.source import AnyEnv, wrapper_names
from ope.spaces import Array, Space, Tree

# What an environment hands over, not yet checked.
Unchecked: TypeAlias = Any
Info: TypeAlias = dict[str, Unchecked]
Env: TypeAlias = gym.Env[Unchecked, Unchecked]


class View(NamedTuple):
    """What each sub-environment shows. The arrays are copies: environments may reuse theirs."""

    obs: Tree  # (B, ...)
    abstractions: Array | None  # (B, D) or (B, D, k)


class Outcome(NamedTuple):
    """One step of every sub-environment."""

    rewards: Array  # (B,)
    sub_rewards: Array | None  # (B, D)
    terminated: Array  # (B,)
    truncated: Array  # (B,)
    reached: View  # where the step led; read only where an episode ended
    view: View  # where the next step starts: after a reset, where an episode ended
    acted: Array | bool = True  # (B,) False where the step was only a reset


class SubEnvs(ABC):
    """B sub-environments that step together, and start their next episodes by themselves."""

    def __init__(
        self, env: AnyEnv, size: int, action_space: Space, observation_space: Space
    ) -> None:
        self.wrappers = wrapper_names(env)
        self.size = size
        self.action_space = action_space  # of one sub-environment
        self.observation_space = observation_space
        # Whether one is reset before its last step is handed over, which can overwrite that step.
        self.resets_early = False
        # If so, the vector environment's own list of them, where they run in this process.
        self.local_envs: list[Env] = []

    @abstractmethod
    def reset(self, seed: int) -> View: ...

    @abstractmethod
    def step(self, actions: Tree) -> Outcome: ...

    @abstractmethod
    def published(self, name: str) -> Unchecked:
        """An attribute of the environment, such as `factor_names`, or None."""

    @abstractmethod
    def action_masks(self) -> Unchecked:
        """What each one's `action_masks()` returns, or None if there is no such method."""

    @property
    def endings_at_risk(self) -> bool:
        """Whether a reset may overwrite a last step in a process that we cannot reach."""
        return self.resets_early and not self.local_envs

    @contextmanager
    def copying_endings(self) -> Iterator[None]:
        """Keep an early reset from overwriting the arrays of an episode's last step."""
        originals = list(self.local_envs)
        self.local_envs[:] = [_CopyEndings(env) for env in originals]
        try:
            yield
        finally:
            self.local_envs[:] = originals


class _CopyEndings(gym.Wrapper[Unchecked, Unchecked, Unchecked, Unchecked]):
    def step(self, action: Unchecked) -> Unchecked:
        obs, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated:
            logged = {
                key: info[key] for key in ("state_abstractions", "sub_rewards") if key in info
            }
            obs = deepcopy(obs)
            info = info | deepcopy(logged)
        return obs, reward, terminated, truncated, info
