"""Find an environment's tables, and make sure that they still describe it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from ope.errors import InputError

Environment: TypeAlias = gym.Env | VectorEnv

# Wrappers that leave the dynamics alone, by module and exact class: a subclass may do anything.
_HARMLESS_WRAPPERS = {
    "gymnasium.wrappers.common": {
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "TimeLimit",
    },
    "gymnasium.wrappers.rendering": {"HumanRendering", "RecordVideo", "RenderCollection"},
    "gymnasium.wrappers.vector.common": {"RecordEpisodeStatistics"},
    "stable_baselines3.common.monitor": {"Monitor"},
}


class NoExactValue(InputError):
    """The problem is well formed, but only rollouts can give its value."""

    def __str__(self) -> str:
        return (
            f"{super().__str__()} Estimate the value on-policy instead: "
            "ope.evaluate(ope.collect(env, policy, 10_000), policy, gamma=gamma)."
        )


class Published(NamedTuple):
    """What an environment says about itself."""

    tables: dict[str, Any]  # unchecked, but with every time limit in its horizon
    action_space: spaces.Space
    observation_space: spaces.Space
    views: list[dict[str, Any]] | None  # each factor's width and kind of abstraction
    factors: tuple[str, ...]  # their names, if it has any


def find_tables(env: object) -> Published:
    """The outermost tables, if no wrapper around them could make them untrue."""
    if not isinstance(env, gym.Env | VectorEnv):
        raise InputError(
            f"{env!r} is not a Gymnasium environment. Pass one, a vector environment, or an id."
        )
    layers = _layers(env)
    publisher = next((layer for layer in layers if hasattr(layer, "tables")), layers[-1])
    outer_wrappers = layers[: layers.index(publisher)]
    if isinstance(publisher, SyncVectorEnv | AsyncVectorEnv):
        _check_harmless(outer_wrappers, publisher)
        return _shared_tables(publisher)
    if not hasattr(publisher, "tables"):
        raise NoExactValue(f"{publisher} publishes no `tables`, so it has no exact value.")
    _check_harmless(outer_wrappers, publisher)
    if any(hasattr(layer, "action_masks") for layer in layers):
        raise NoExactValue(f"{env} has action masks, which tables cannot describe.")

    tables = _with_time_limits(publisher.tables, layers)
    views = next((layer.views for layer in layers if hasattr(layer, "views")), None)
    names = next((layer.factor_names for layer in layers if hasattr(layer, "factor_names")), None)
    factors = () if names is None else tuple(map(str, names))
    if isinstance(env, VectorEnv):
        action_space, observation_space = env.single_action_space, env.single_observation_space
        return Published(tables, action_space, observation_space, views, factors)
    return Published(tables, env.action_space, env.observation_space, views, factors)


def _layers(env: Environment) -> list[Environment]:
    """The wrappers from the outside in, then the environment itself."""
    if isinstance(env, gym.Wrapper | VectorWrapper):
        return [env, *_layers(env.env)]
    return [env]


def _check_harmless(outer_wrappers: list[Environment], publisher: Environment) -> None:
    for wrapper in outer_wrappers:
        name, module = type(wrapper).__name__, type(wrapper).__module__
        if name not in _HARMLESS_WRAPPERS.get(module, ()):
            raise NoExactValue(
                f"The wrapper {name} may change observations, actions or rewards, which the "
                f"tables of {publisher} do not show. Remove it, or give it `tables` of its own."
            )


def _with_time_limits(tables: object, layers: list[Environment]) -> dict[str, object]:
    """A copy whose horizon is the shortest of its own and those of the `TimeLimit` wrappers."""
    if not isinstance(tables, Mapping):
        raise InputError(f"The environment's tables are {tables!r}. Publish a dict.")
    limits = [layer._max_episode_steps for layer in layers if isinstance(layer, wrappers.TimeLimit)]
    if tables.get("horizon") is not None:
        limits.append(tables["horizon"])
    all_valid = all(hasattr(limit, "__index__") and limit >= 1 for limit in limits)
    if not (limits and all_valid):
        raise InputError(
            f"tables['horizon'] is {tables.get('horizon')!r}. Give a whole number of steps, 1 or "
            "more, or leave it out and wrap the environment in gymnasium.wrappers.TimeLimit."
        )
    return {**tables, "horizon": int(min(limits))}


def _shared_tables(env: SyncVectorEnv | AsyncVectorEnv) -> Published:
    """The tables of the sub-environments, which must all be equal."""
    if isinstance(env, SyncVectorEnv):
        found = [find_tables(sub_env) for sub_env in env.envs]
    else:  # wrappers cannot be inspected in another process, so each is made again here
        found = []
        for make in env.env_fns:
            with make() as sub_env:
                found.append(find_tables(sub_env))
    for index, other in enumerate(found):
        if not data_equivalence(found[0].tables, other.tables, exact=True):
            raise InputError(
                f"Environments 0 and {index} of {env} have different tables, so there is no one "
                "value. Pass one of them."
            )
    return found[0]
