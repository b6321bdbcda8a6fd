"""A PettingZoo game as one environment, in which each agent is a factor."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from factored_envs.agents import MASK, Agent, joint_action_space
from factored_envs.arguments import Array, distinct_names
from factored_envs.views import pack, view_of

# What a game returns: by agent, perhaps with further keys that are no agents.
ByAgent: TypeAlias = Mapping[Any, Any]

PRESENT = "present"


def from_pettingzoo(parallel_env: Any, *, team_reward: bool | None = None) -> gym.Env[Any, Array]:
    """Make each agent of a PettingZoo `ParallelEnv` a factor, in the order of `possible_agents`.

    The observation is a `Dict` of the agents' own, by name, and of `"present"`, a flag for each.
    An agent that has left, or has yet to join, observes zeros, and its sub-action is ignored. The
    abstractions are those of a `ProductEnv`, and `action_masks()` passes on the game's masks. The
    episode ends when no agent is left. The game is reset once here, to learn if it has masks.

    Args:
        team_reward: True if every agent is handed the same reward, which then counts once and has
            no sub-rewards. Otherwise the reward is the sum of the agents' own. Without an answer,
            an episode in which all were paid alike gives a warning.
    """
    _check_game(parallel_env)
    if not (team_reward is None or isinstance(team_reward, bool)):
        raise ValueError(f"team_reward is {team_reward!r}. Give True or False.")
    env = MultiAgentEnv(parallel_env, team_reward)
    return MaskedMultiAgentEnv(parallel_env, team_reward) if env.shows_masks() else env


def _check_game(game: Any) -> None:
    try:
        from pettingzoo import AECEnv, ParallelEnv
    except ImportError as error:
        raise ImportError(
            'from_pettingzoo needs PettingZoo: pip install "factored-ope[pettingzoo]".'
        ) from error
    if isinstance(game, AECEnv):
        raise ValueError(
            f"The agents of {game} take turns, but factors act at once. Make it with "
            "parallel_env(), or convert it with pettingzoo.utils.turn_based_aec_to_parallel."
        )
    if not isinstance(game, ParallelEnv):
        raise ValueError(
            f"parallel_env is {game!r}. Give a PettingZoo ParallelEnv, as from parallel_env()."
        )
    names = [str(agent) for agent in getattr(game, "possible_agents", ())]
    if not names:
        raise ValueError(
            f"{game} has no possible_agents, but the factors must be known beforehand. Set it to "
            "a list of every agent that can appear."
        )
    if len(set(names)) < len(names) or any(name in ("", PRESENT) or "+" in name for name in names):
        raise ValueError(
            f"The possible_agents are {names}. Give them different, non-empty names without '+', "
            f"and other than {PRESENT!r}."
        )


class MultiAgentEnv(gym.Env[Any, Array]):
    """What `from_pettingzoo` returns. It declares no structure, as agents may affect each other."""

    def __init__(self, game: Any, team_reward: bool | None) -> None:
        self.game = game
        self._team_reward = team_reward
        self._agents = [
            Agent(key, game.observation_space(key), game.action_space(key))
            for key in game.possible_agents
        ]
        names = []
        for agent in self._agents:
            names += agent.factor_names
        self.factor_names = distinct_names(names, len(names))
        self._widths = [len(agent.factor_names) for agent in self._agents]
        # (D,) the position of each factor's agent
        self._owners = np.repeat(np.arange(len(self._agents)), self._widths)
        # A reward that belongs to several factors together is not any one's sub-reward.
        self._has_sub_rewards = not team_reward and len(names) == len(self._agents)

        self.views = [view_of(self._agents[owner].absent_view) for owner in self._owners]
        self.action_space = joint_action_space(self._agents)
        observed = [(agent.name, agent.observation_space) for agent in self._agents]
        flags = spaces.MultiBinary(len(self._agents))
        self.observation_space = spaces.Dict([*observed, (PRESENT, flags)])
        self.render_mode = getattr(game, "render_mode", None)
        self.metadata = dict(getattr(game, "metadata", {}))

        self._acting: set[Any] = set()
        self._masks: list[Array | None] = []  # by agent
        self._paid_alike = True  # so far in this episode
        self._shared_payments = 0  # steps of this episode that paid several agents the same

    def shows_masks(self) -> bool:
        """Reset the game, and say whether it has masks."""
        _, infos = self.game.reset()
        for agent in self._agents:
            info = infos.get(agent.id) if isinstance(infos, Mapping) else None
            in_info = isinstance(info, Mapping) and info.get(MASK) is not None
            if not agent.is_continuous and (agent.observes_mask or in_info):
                return True
        return False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        observations, infos = self.game.reset(seed=seed, options=options)
        self._acting = self._live_agents()
        self._paid_alike, self._shared_payments = True, 0
        return self._show(self._acting, observations, infos, np.zeros(len(self._agents)))

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._acting:
            raise gym.error.ResetNeeded("The game has no agents now. Call reset() first.")
        acted = self._acting
        observations, rewards, terminations, truncations, infos = self.game.step(
            self._by_agent(action)
        )
        terminated = {key for key, flag in terminations.items() if flag}
        truncated = {key for key, flag in truncations.items() if flag} - terminated
        self._acting = self._live_agents() - terminated - truncated
        is_over = not self._acting
        cut_short = acted & truncated if is_over else set()

        own_rewards = np.array([rewards.get(agent.id, 0.0) for agent in self._agents], np.float64)
        reward = self._total(own_rewards, acted)
        if is_over:
            self._warn_if_shared()
        # The last observation of an episode that was cut short is a state like any other.
        shown = self._acting | (cut_short & observations.keys())
        obs, info = self._show(shown, observations, infos, own_rewards)
        return obs, reward, is_over and not cut_short, bool(cut_short), info

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()

    def _live_agents(self) -> set[Any]:
        live = set(self.game.agents)
        unknown = live - {agent.id for agent in self._agents}
        if unknown:
            raise ValueError(
                f"Agent {unknown.pop()!r} is in the game, but not in its possible_agents. List "
                "every agent that can appear there."
            )
        return live

    def _by_agent(self, action: Array) -> dict[Any, Any]:
        action = np.asarray(action)
        space = self.action_space
        if action.shape != space.shape or not (isinstance(space, spaces.Box) or action in space):
            raise ValueError(f"The action {action} is not in {space}. Give one entry per factor.")
        return {
            agent.id: agent.own_action(action[self._owners == position])
            for position, agent in enumerate(self._agents)
            if agent.id in self._acting
        }

    def _total(self, own_rewards: Array, acted: set[Any]) -> float:
        """The step's reward from each agent's. Notes whether those in the game were paid alike."""
        took_part = np.array([agent.id in acted for agent in self._agents])
        paid = own_rewards[took_part | (own_rewards != 0)]
        is_alike = np.allclose(paid, paid[0], rtol=1e-6, atol=0, equal_nan=True)
        self._paid_alike &= is_alike
        self._shared_payments += bool(len(paid) > 1 and paid[0] != 0)
        if not self._team_reward:
            return float(own_rewards.sum())
        if not is_alike:
            names = [agent.name for agent in self._agents]
            by_name = dict(zip(names, own_rewards.tolist(), strict=True))
            raise ValueError(
                f"team_reward is True, but one step paid {by_name}. Pass team_reward=False to add "
                "up the agents' own rewards."
            )
        return float(paid[0])

    def _warn_if_shared(self) -> None:
        if self._team_reward is None and self._paid_alike and self._shared_payments:
            self._team_reward = False  # once is enough
            warnings.warn(
                "The agents were paid alike at every step of an episode, and the reward is their "
                "sum. If they share one reward, pass team_reward=True to from_pettingzoo to count "
                "it once. Pass team_reward=False to keep the sum.",
                stacklevel=3,
            )

    def _show(
        self, present: set[Any], observations: ByAgent, infos: ByAgent, own_rewards: Array
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        obs, views, self._masks = {}, [], []
        for agent in self._agents:
            if agent.id not in present:
                obs[agent.name] = agent.absent_obs()
                views.append(agent.absent_view)
                self._masks.append(None)
                continue
            if agent.id not in observations:
                raise ValueError(
                    f"Agent {agent.name!r} is in the game's agents, but got no observation. "
                    "Return one for every live agent."
                )
            obs[agent.name] = deepcopy(observations[agent.id])  # the game may reuse its arrays
            views.append(agent.view(obs[agent.name]))
            self._masks.append(agent.mask(obs[agent.name], infos.get(agent.id)))
        self._check_masks()
        obs[PRESENT] = np.array([agent.id in present for agent in self._agents], np.int8)
        info = {"state_abstractions": pack([views[owner] for owner in self._owners], self.views)}
        if self._has_sub_rewards:
            info["sub_rewards"] = own_rewards
        return obs, info

    def _check_masks(self) -> None:
        for agent, mask in zip(self._agents, self._masks, strict=True):
            if mask is not None:
                raise ValueError(
                    f"Agent {agent.name!r} has an {MASK} now, but no agent had one after the first "
                    "reset. Give masks from the reset on."
                )


class MaskedMultiAgentEnv(MultiAgentEnv):
    """A class of its own, as having `action_masks` is what says that there are masks."""

    def action_masks(self) -> Array:
        """(sum of the factors' sizes,) True where allowed.

        An absent agent may do anything. To allow it one action would make a policy that names
        another look as if it left the log's support.
        """
        if not self._masks:
            raise gym.error.ResetNeeded("The game has not started. Call reset() first.")
        masks = [
            np.ones(agent.sizes.sum(), bool) if mask is None else mask
            for agent, mask in zip(self._agents, self._masks, strict=True)
        ]
        return np.concatenate(masks)

    def _check_masks(self) -> None:
        """They are expected."""
